"""The smoothed search for changes in a spherical autoregression."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcp._checks import is_traced, static_int
from jaxcp.solvers._soft import SoftPartition, smooth
from jaxcp.sphar import _fit as exact
from jaxcp.sphar._cost import SpharCost, cost_of
from jaxcp.sphar._lagged import delayed, lag_field, positive
from jaxcp.sphar._multipoles import count_multipoles, spread
from jaxcp.sphar._segments import _predict
from jaxcp.tune._units import in_user_units, working_settings


def soft_sphar(
    coefficients: Float[ArrayLike, "n width"],
    *,
    penalty: Float[ArrayLike, "#gaps"],
    temperature: Float[ArrayLike, ""],
    order: int = 1,
    lasso: Float[ArrayLike, "#L"] = 0.0,
    min_size: int = 5,
    intercept: bool = False,
    band: tuple[int, int] | None = None,
    multipole_weights: Float[ArrayLike, "#L"] = 1.0,
    weights: Float[ArrayLike, " n"] | None = None,
) -> SoftPartition:
    """`sphar.fit`, smoothed. The temperature is in the data's squared units, like the penalty.

    `estimates` holds each step's averaged autoregressive coefficients, shape `(n, L, order)`.
    `fitted` predicts every step from the steps before it, even the first ones of a segment, where
    the exact fit gives the segment's mean surface. A missing lag counts as the overall mean, or as
    zero without an intercept.
    """
    series = exact._prepare(coefficients, weights, intercept)
    count = count_multipoles(series.values.shape[1])
    order = static_int(order, "order", 1)
    min_size = exact._checked_min_size(min_size, order, intercept, series.n)
    lasso, bad_lasso = exact._per_multipole(lasso, "lasso", count)
    multipole_weights, bad_weights = exact._search_weights(
        multipole_weights, exact._checked_band(band, count), count
    )
    penalty, temperature, statuses = working_settings(series, penalty, temperature)
    soft = _soft_sphar(
        series.values,
        series.weights,
        series.to_working(lasso, 2) if is_traced(lasso) or lasso.any() else None,
        multipole_weights.astype(series.values.dtype),
        (penalty, temperature, (*statuses, bad_lasso, bad_weights), min_size),
        order,
        bool(intercept),
    )
    return in_user_units(soft, series, soft.estimates)


@eqx.filter_jit
def _soft_sphar(
    values: Array,
    weights: Array | None,
    lasso: Array | None,
    multipole_weights: Array,
    search: tuple[Array, Array, Any, int],
    order: int,
    intercept: bool,
) -> SoftPartition:
    field = lag_field(values, order, lasso, intercept, weights)
    soft = smooth(cost_of(field, multipole_weights), *search, _shifts_and_intercepts)
    shifts, intercepts = jnp.split(soft.estimates, [order * len(field.multipoles)], axis=1)
    phi = field.regression.pilot + shifts.reshape(field.n, order, -1)

    observed = jnp.ones((field.n, 1), bool) if weights is None else weights[:, None] > 0
    mean = jnp.mean(values, axis=0, where=observed) if intercept else 0
    deviations = jnp.where(observed, values - mean, 0)
    lags = [delayed(deviations, lag) + (mean - field.centre) for lag in range(1, order + 1)]
    fitted = _predict(phi.transpose(1, 0, 2), lags, field.multipoles)
    if intercept:
        fitted += intercepts * spread(jnp.sqrt(field.energy), field.multipoles) + field.centre
    return dataclasses.replace(soft, estimates=phi.transpose(0, 2, 1), fitted=fitted)


def _shifts_and_intercepts(cost: SpharCost, starts: Any, end: Any) -> Float[Array, "rows m"]:
    """Each segment's coefficients less the pilot's, above its intercepts if it has any."""
    before, after = starts[0], end[1]
    moments, steps = cost._moments(before, after)
    shift, _ = cost.regression.solve(moments, steps)
    rows = shift.reshape(-1, len(steps))
    if cost.sums is None:
        return rows
    means = [(s[after.position] - s[before.position]) / positive(steps)[:, None] for s in cost.sums]
    intercepts = means[-1] - _predict(shift.transpose(0, 2, 1), means, cost.multipoles)
    return jnp.concatenate([rows, intercepts.T])
