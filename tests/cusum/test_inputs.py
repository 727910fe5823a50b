import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxcp import Status, cusum, mean

ESTIMATORS = [
    cusum.single_change,
    cusum.postprocess,
    cusum.combined,
    cusum.binary_segmentation,
    cusum.seeded_binary_segmentation,
]
every_estimator = pytest.mark.parametrize("fit", ESTIMATORS, ids=lambda fit: fit.__name__)


@every_estimator
def test_units_and_containers_do_not_matter(fit, step):
    result = fit(step)
    assert result.tolist() == [30]
    assert result.sigma == pytest.approx(0.3, rel=0.3)
    np.testing.assert_allclose(result.fitted, np.repeat([step[:30].mean(), step[30:].mean()], 30))
    for y in (step * 1000, step * 1e-6, step + 1e9, -step, step.tolist(), step[:, None]):
        assert fit(y).tolist() == [30]
    assert fit(np.round(10 * step).astype(int)).tolist() == [30]
    assert fit(pd.Series(step, range(1900, 1960))).to_frame()["first"].tolist() == [1900, 1930]


@every_estimator
def test_series_without_gaussian_noise(fit):
    assert fit(np.repeat([0, 5], [13, 47])).tolist() == [13]
    constant = fit(np.full(60, 0.1))
    assert constant.tolist() == []
    np.testing.assert_allclose(constant.fitted, 0.1)
    assert fit(np.random.default_rng(0).random(60) < 0.15).tolist() == []


@pytest.mark.slow
@every_estimator
def test_one_or_two_samples(fit):
    assert fit([3.0]).fitted.tolist() == [3.0]
    assert fit([0.0, 5.0]).tolist() == []


@every_estimator
def test_float32_batch_with_one_bad_series(fit, step):
    batch = np.stack([step + 1e4, step, step[::-1]]).astype(np.float32)
    batch[1, 7] = np.nan
    with pytest.raises(ValueError, match="index 7"):
        fit(batch[1])
    result = jax.jit(jax.vmap(fit))(batch)
    assert result.levels.dtype == np.float32
    assert result.status.tolist() == [0, Status.NOT_FINITE, 0]
    assert result.changes[:, 0].tolist() == [30, 60, 30]


@pytest.mark.slow
@every_estimator
def test_gradient_holds_the_changes_fixed(fit, step):
    gradient = jax.jit(jax.grad(lambda y: fit(y).fitted[0]))(step)
    np.testing.assert_allclose(gradient, np.repeat([1 / 30, 0], 30), atol=1e-12)


def test_float64_input_with_the_64_bit_flag_off(step):
    with jax.enable_x64(False):
        result = cusum.postprocess(step + 1e9)
    assert result.tolist() == [30]
    assert result.levels[1] - result.levels[0] == pytest.approx(5, abs=0.2)


def test_long_float32_series_in_linear_memory():
    n = 200_000
    y = 100.0 * (np.arange(n) >= 70_000) + np.random.default_rng(0).normal(0, 0.05, n)
    y[150_000:] += 0.5
    y = y.astype(np.float32)
    compiled = jax.jit(cusum.postprocess).lower(y).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * n
    assert compiled(y).tolist() == [70_000, 150_000]


def test_sigma_sweep_reports_a_bad_value(step):
    result = jax.vmap(lambda s: cusum.single_change(step, sigma=s))(jnp.array([0.3, 100, -1]))
    assert result.detected.tolist() == [True, False, False]
    assert result.status.tolist() == [0, 0, Status.BAD_SETTING]
    assert result.interval[:2].tolist() == [[30, 30], [1, 59]]


def test_the_papers_bound(step):
    result = cusum.single_change(step, critical_value="bound")
    assert result.critical_value == pytest.approx(1.125**2 * (32.884 + 8.184), abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: cusum.single_change(y, alpha=5), "alpha is 5"),
        (lambda y: cusum.postprocess(y, alpha=0), "alpha is 0"),
        (lambda y: jax.jit(lambda a: cusum.postprocess(y, alpha=a))(0.1), "cannot be traced"),
        (lambda y: cusum.postprocess(y, sigma=0), "sigma is 0"),
        (lambda y: cusum.postprocess(y, [61]), "candidates is 61"),
        (lambda y: cusum.postprocess(y, critical_value=np.nan), "critical_value is nan"),
        (lambda y: cusum.single_change(y, critical_value="paper"), "'paper'"),
        (lambda y: cusum.statistic(y, 0, [5, 60], 60), "change is 60 at index 1"),
        (lambda y: cusum.statistic(y, 0, 5.5, 60), "whole numbers"),
        (lambda y: cusum.matrix(y, [0]), "at least 1"),
        (lambda y: cusum.estimate_sigma(y, method="mad"), "median, rice, hall"),
        (lambda y: cusum.estimate_sigma(y[:3], method="hall"), "needs 4 samples, but y has 3"),
        (lambda y: cusum.slope_heuristic(y, max_changes=30), "over 60 samples"),
    ],
)
def test_bad_settings_are_named(call, message, step):
    with pytest.raises(ValueError, match=message):
        call(step)


def test_plain_arrays_are_nan_for_bad_traced_input(step):
    values = jax.jit(lambda c: cusum.statistic(step, 0, c, 60))(np.array([30, 0]))
    assert np.isnan(values).tolist() == [False, True]
    assert np.isnan(jax.jit(cusum.estimate_sigma)(np.append(step, np.nan)))


@pytest.mark.parametrize("method", ["median", "rice", "hall"])
def test_sigma_estimates_are_consistent(method):
    y = np.repeat([50, 58], 10_000) + np.random.default_rng(0).normal(0, 2, 20_000)
    assert cusum.estimate_sigma(y, method=method) == pytest.approx(2, rel=0.03)


def test_slope_heuristic_recovers_the_noise():
    y = np.repeat([0, 12, 3, 15], 125) + np.random.default_rng(0).normal(0, 3, 500)
    unit = cusum.slope_heuristic(y)
    assert unit == pytest.approx(1.125 * 3**2, rel=0.3)
    assert mean.multiscale(y, sigma=unit**0.5, L=1).num_changes == 3
