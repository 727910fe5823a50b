"""`jax.grad` passes through every estimator's fitted values, with the changes held fixed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcp import intensity, regression
from tests.estimators import COUNTS, ESTIMATORS, RESPONSE, SMOOTHERS, X

# A setting that is chosen from the data is held fixed too, so these two are given theirs.
CASES = (
    ESTIMATORS
    | SMOOTHERS
    | {
        "intensity.fit": (lambda y: intensity.fit(y, scale=0.05), COUNTS),
        "regression.fit by binseg": (
            lambda x: regression.fit(x, RESPONSE, lasso=0.2, penalty=0.5, search="binseg"),
            X,
        ),
    }
)


# Each case compiles a whole estimator and its derivative.
@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_of_the_fit_equals_finite_differences(name):
    estimator, data = CASES[name]

    def summary(data):
        fit = estimator(data)
        return jnp.sum(jnp.sin(getattr(fit, "fitted", fit))), fit

    evaluate = jax.jit(jax.value_and_grad(summary, has_aux=True))
    direction = np.random.default_rng(1).normal(size=data.shape)
    (_, fit), slope = evaluate(data)
    assert name in SMOOTHERS or (fit.status == 0 and fit.num_changes > 0)
    up, down = (evaluate(data + step * direction)[0][0] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(np.vdot(slope, direction), (up - down) / 2e-5, rtol=1e-4)
