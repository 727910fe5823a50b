"""Data of one shape throughout, since each new shape compiles the Lasso again."""

import functools

import numpy as np
import pytest
from sklearn.linear_model import Lasso


@pytest.fixture(scope="session")
def make_data():
    def make(seed=0, changes=(20, 42), noise=0.3):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(60, 20))
        odd = np.searchsorted(changes, np.arange(60), side="right") % 2
        signal = 2 * np.where(odd, x[:, -2] + x[:, -1], x[:, 0] + x[:, 1])
        return x, signal + noise * rng.normal(size=60)

    return make


@pytest.fixture(scope="session")
def reference():
    """`reference(x, y, lasso)(start, end)` is a segment's cost and model, from scikit-learn."""

    def segments(x, y, lasso, intercept=False, weights=None):
        weights = np.ones(len(y)) if weights is None else weights

        @functools.cache
        def solve(start, end):
            rows = slice(start, end)
            alpha = lasso / (2 * np.sqrt(weights[rows].sum() / weights.sum()))
            model = Lasso(alpha, fit_intercept=intercept, tol=1e-13, max_iter=10**6)
            model.fit(x[rows], y[rows], sample_weight=weights[rows])
            residual = y[rows] - x[rows] @ model.coef_ - model.intercept_
            return weights[rows] @ residual**2 / weights.sum(), model

        return solve

    return segments
