"""`jax.grad` passes through every estimator's fitted values, with the changes held fixed."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp import cusum, intensity, mean, regression, sphar, tv

N = 40
rng = np.random.default_rng(0)
LATE = np.arange(N) >= 17
SERIES = 5.0 * LATE + rng.normal(size=N)
# Half-integers keep a small step from crossing a whole count, where thinning jumps.
COUNTS = 0.5 + rng.poisson(10 + 40 * LATE)
X = rng.normal(size=(N, 3))
RESPONSE = X[:, 0] * (8 * LATE - 4) + 0.3 * rng.normal(size=N)
FIELD = 4.0 * LATE[:, None] + rng.normal(size=(N, 4))


def denoised(y):
    x = tv.denoise(y, 2.0)
    return types.SimpleNamespace(fitted=x, num_changes=jnp.sum(x[1:] != x[:-1]), status=0)


def poisson_likelihood(y):
    return tv.proximal_gradient(
        lambda x: jnp.sum(jnp.exp(x) - y * x), jnp.full(N, 3.0), 10.0, tolerance=1e-12
    )


ESTIMATORS = {
    "detect": (jaxcp.detect, SERIES),
    "mean.penalized": (lambda y: mean.penalized(y, 8.0), SERIES),
    "mean.multiscale": (mean.multiscale, SERIES),
    "mean.least_squares": (lambda y: mean.least_squares(y, 2), SERIES),
    "tv.denoise": (denoised, SERIES),
    "tv.lstv": (lambda y: tv.lstv(y, 3), SERIES),
    "tv.lstv_star": (tv.lstv_star, SERIES),
    "tv.proximal_gradient": (poisson_likelihood, COUNTS),
    "cusum.single_change": (cusum.single_change, SERIES),
    "cusum.postprocess": (cusum.postprocess, SERIES),
    "cusum.combined": (cusum.combined, SERIES),
    "cusum.binary_segmentation": (cusum.binary_segmentation, SERIES),
    "cusum.seeded_binary_segmentation": (cusum.seeded_binary_segmentation, SERIES),
    "intensity.fit": (lambda y: intensity.fit(y, scale=0.05), COUNTS),
    "intensity.segment": (intensity.segment, COUNTS),
    "intensity.refit": (intensity.refit, COUNTS),
    "regression.fit": (lambda y: regression.fit(X, y, lasso=0.2, penalty=0.5), RESPONSE),
    "regression.fit by binseg": (
        lambda x: regression.fit(x, RESPONSE, lasso=0.2, penalty=0.5, search="binseg"),
        X,
    ),
    "regression.cross_validate": (
        lambda y: regression.cross_validate(X, y, lassos=[0.1, 0.3]),
        RESPONSE,
    ),
    "sphar.fit": (lambda y: sphar.fit(y, lasso=0.3, penalty=40.0, intercept=True), FIELD),
}


# Each case compiles a whole estimator and its derivative.
@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_gradient_of_the_fit_equals_finite_differences(name):
    estimator, data = ESTIMATORS[name]

    def summary(data):
        fit = estimator(data)
        return jnp.sum(jnp.sin(fit.fitted)), (fit.num_changes, fit.status)

    evaluate = jax.jit(jax.value_and_grad(summary, has_aux=True))
    direction = np.random.default_rng(1).normal(size=data.shape)
    (_, (num_changes, status)), slope = evaluate(data)
    assert status == 0
    assert num_changes > 0
    up, down = (evaluate(data + step * direction)[0][0] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(np.vdot(slope, direction), (up - down) / 2e-5, rtol=1e-4)
