import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxcp import Status, tune

ROWS = np.random.default_rng(0).normal(3, 0.5, 32)


def distance(parameter, row):
    return (parameter - row) ** 2


def test_positive_parameters_stay_positive_and_the_others_need_not():
    def loss(p):
        return (p["scale"] + 1) ** 2 + jnp.sum((p["shift"] + 1) ** 2)

    start = {"scale": 1, "shift": np.ones(2), "name": "kept"}
    tuned = tune.minimize(loss, start, positive={"scale": True, "shift": False, "name": False})
    assert 0 < tuned.parameters["scale"] < 0.05
    assert tuned.parameters["name"] == "kept"
    np.testing.assert_allclose(tuned.parameters["shift"], -1, atol=1e-2)
    history = tuned.history
    assert history.parameters["shift"].shape == (len(history.step), 2)
    assert history.validation_loss[0] == 12
    assert tuned.validation_loss == history.validation_loss.min()


@pytest.mark.parametrize("units", [1.0, 1e-12])
def test_minibatches_of_stored_rows_find_their_mean_in_any_units(units):
    with jax.enable_x64(False):
        tuned = tune.minimize(lambda p, row: units * distance(p, row), 0.0, ROWS, batch_size=8)
    assert tuned.parameters.dtype == np.float32
    assert float(tuned.parameters) == pytest.approx(ROWS.mean(), abs=0.03)


def test_a_module_learns_from_fresh_replications_and_keeps_its_settings():
    class Line(eqx.Module):
        slope: jax.Array
        offset: float = 1.0

    def draw(key):
        x = jax.random.normal(key)
        return x, 2 * x + 1

    def loss(line, pair):
        return (line.slope * pair[0] + line.offset - pair[1]) ** 2

    line = tune.minimize(loss, Line(jnp.zeros(())), draw).parameters
    assert (float(line.slope), line.offset) == (pytest.approx(2, abs=1e-2), 1.0)


def test_early_stopping_returns_the_best_check():
    tuned = tune.minimize(
        distance, 0.0, ROWS, validation=np.ones(3), optimizer=optax.sgd(0.01), patience=2
    )
    assert tuned.stopped_early
    assert tuned.history.step.tolist() == [0, 10, 20, 30, 40]
    assert tuned.parameters == tuned.history.parameters[2] == pytest.approx(1, abs=0.05)


def test_an_optimiser_with_a_line_search():
    tuned = tune.minimize(lambda p: (p - 5) ** 2, 0.0, optimizer=optax.lbfgs(), max_steps=3)
    assert tuned.parameters == pytest.approx(5)
    assert tuned.history.step.tolist() == [0, 3]


def test_a_nan_ends_the_run_with_a_warning_and_the_last_good_parameters():
    with pytest.warns(RuntimeWarning, match="not finite between steps 10 and 20"):
        tuned = tune.minimize(jnp.sqrt, 1.5)
    assert tuned.status == Status.NOT_FINITE
    assert 0 < tuned.parameters < 1.5


def test_a_parameter_without_slope_is_reported():
    with pytest.warns(RuntimeWarning, match=r"no slope in parameters\['penalty'\]\."):
        tune.minimize(lambda p: p["a"] ** 2 + jnp.round(p["penalty"]), {"a": 1, "penalty": 1})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"parameters": {"a": 0}, "positive": True}, r"parameters\['a'\] is 0.0.*above 0"),
        ({"parameters": {"a": 1}, "positive": {"b": True}}, "laid out like"),
        ({"positive": "a"}, "True or False"),
        ({"parameters": "text"}, "no number"),
        ({"data": (ROWS, ROWS[1:])}, r"\(32,\), \(31,\)"),
        ({"data": [ROWS, ROWS]}, "it is a list"),
        ({"data": None, "validation": ROWS}, "without data"),
        ({"data": ROWS.reshape(4, 8)}, "one number"),
        ({"data": ROWS * np.nan}, "nan at the start"),
        ({"learning_rate": 0}, "learning_rate"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        tune.minimize(distance, **{"parameters": 1.0, "data": ROWS} | settings)
