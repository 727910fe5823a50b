import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcp import Status, simulate

KEY = jax.random.key(0)


def test_blocks_is_standardised_and_has_the_published_changes():
    data = simulate.blocks(KEY)
    assert data.tolist() == [100, 130, 150, 230, 250, 400, 440, 650, 760, 780, 810]
    signal = np.asarray(data.signal)
    assert (np.flatnonzero(np.diff(signal)) + 1).tolist() == data.tolist()
    np.testing.assert_allclose([signal.mean(), signal.var()], [0, 1], atol=1e-12)
    jumps = np.diff(signal)[np.asarray(data.changes) - 1]
    np.testing.assert_allclose(
        4 * jumps / jumps[0], [4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2]
    )


def test_steps_alternate_evenly_and_a_zero_jump_is_no_change():
    draw = jax.jit(jax.vmap(lambda jump: simulate.steps(KEY, 6, num_changes=2, jump=jump, sigma=0)))
    with jax.enable_x64(False):
        data = draw(jnp.array([7.0, 0.0]))
    assert data.y.dtype == np.float32
    assert data.tolist() == [[2, 4], []]
    np.testing.assert_array_equal(data.y, [[0, 0, 7, 7, 0, 0], [0] * 6])


def test_several_series_change_when_any_of_them_does():
    data = jax.jit(lambda: simulate.steps(KEY, 6, [2, 4], [[0, 1], [0, 2], [0, 2]]))()
    assert data.y.shape == (6, 2)
    assert data.tolist() == [2]


@jax.jit
def noise(sigma, df, autocorrelation):
    def draw(key):
        return simulate.pure_noise(key, 3, sigma=sigma, df=df, autocorrelation=autocorrelation)

    return jax.vmap(draw)(jax.random.split(KEY, 20_000))


@pytest.mark.parametrize(
    ("df", "law"), [(np.inf, stats.norm(scale=2)), (3.0, stats.t(3, scale=2 / np.sqrt(3)))]
)
def test_noise_has_the_stated_law(df, law):
    assert stats.kstest(np.ravel(noise(2.0, df, 0.0).y), law.cdf).pvalue > 0.001


def test_autoregressive_noise_is_stationary_from_the_first_sample():
    lags = np.abs(np.subtract.outer(range(3), range(3)))
    np.testing.assert_allclose(np.cov(noise(1.0, np.inf, 0.8).y.T), 0.8**lags, atol=0.04)


@pytest.mark.parametrize("settings", [(-1.0, 3.0, 0.0), (1.0, 2.0, 0.0), (1.0, 3.0, 1.0)])
def test_a_bad_traced_setting_sets_the_status(settings):
    assert np.all(np.asarray(noise(*settings).status) == Status.BAD_SETTING)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"changes": [4, 2]}, "changes is 2.0 at index 1"),
        ({"changes": [6]}, "n - 1 = 5"),
        ({"changes": [2], "num_changes": 1}, "not both"),
        ({"changes": [2], "levels": [1, 2, 3]}, "2 segments"),
        ({"num_changes": 6}, "room for 5"),
        ({"sigma": -1}, "sigma is -1"),
        ({"df": 2}, "above 2"),
        ({"autocorrelation": 1}, "between -1 and 1"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        simulate.steps(KEY, 6, **settings)
