"""The estimator (3.1): checks on the host, one compiled core, and the user's units restored."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcp._checks import as_floats, is_traced, namespace, require, scalar_setting, static_int
from jaxcp._series import Series, prepare
from jaxcp.segmentation import Status, first_failure
from jaxcp.solvers import best_partition
from jaxcp.sphar._batching import field_by_field
from jaxcp.sphar._cost import cost_of
from jaxcp.sphar._lagged import lag_field
from jaxcp.sphar._multipoles import count_multipoles
from jaxcp.sphar._penalty import default_penalty
from jaxcp.sphar._result import SpharFit
from jaxcp.sphar._segments import estimate

_DEFAULT_MIN_SIZE = 5
# The solver is unrolled over the lags, so compile time grows with the order.
_MAX_ORDER = 12


class _Model(NamedTuple):
    """The settings that fix shapes."""

    order: int
    intercept: bool
    band: range
    min_size: int
    max_changes: int | None


def fit(
    coefficients: Float[ArrayLike, "n width"],
    *,
    order: int = 1,
    lasso: Float[ArrayLike, "#L"] = 0.0,
    penalty: ArrayLike | None = None,
    min_size: int = _DEFAULT_MIN_SIZE,
    intercept: bool = False,
    band: tuple[int, int] | None = None,
    multipole_weights: Float[ArrayLike, "#L"] = 1.0,
    weights: Float[ArrayLike, " n"] | None = None,
    max_changes: int | None = None,
) -> SpharFit:
    """The partition that minimises the segments' autoregressive loss plus a penalty per change.

    Each segment has one Lasso autoregression per multipole, and its loss is the residual sum of
    squares from its step `order + 1` on. The search is exact.

    Args:
        coefficients: Real spherical harmonic coefficients, `(n, L * L)`, as `jaxcp.sphere` gives.
        order: The number of lags.
        lasso: The paper's λ, one number or one per multipole, in the data's squared units.
        penalty: The paper's γ, in the same units. By default it is set from the data so that at
            most 10% of stationary Gaussian fields get a change.
        min_size: The fewest time steps in a segment; more than `order`.
        intercept: Give each coefficient an intercept in each segment, so that the search sees
            changes in the mean. Observed fields nearly always need it.
        band: The lowest and highest multipole that the search uses. All are still estimated.
        multipole_weights: What each multipole's loss is multiplied by in the search.
        weights: One per time step. Zero masks a step, which then is not used as a lag either.
        max_changes: Room in the result; by default enough for any answer.
    """
    series = _prepare(coefficients, weights, intercept)
    count = count_multipoles(series.values.shape[1])
    order = static_int(order, "order", 1)
    model = _Model(
        order,
        bool(intercept),
        _checked_band(band, count),
        _checked_min_size(min_size, order, intercept, series.n),
        None if max_changes is None else static_int(max_changes, "max_changes"),
    )
    lasso, bad_lasso = _per_multipole(lasso, "lasso", count)
    multipole_weights, bad_weights = _search_weights(multipole_weights, model.band, count)
    penalty, bad_penalty = (None, 0) if penalty is None else scalar_setting(penalty, "penalty")
    result = _search_and_estimate(
        series.values,
        series.weights,
        series.to_working(lasso, 2) if is_traced(lasso) or np.any(lasso) else None,
        None if penalty is None else series.to_working(penalty, 2),
        multipole_weights.astype(series.values.dtype),
        (series.status, bad_lasso, bad_weights, bad_penalty),
        model,
    )
    return _in_user_units(result, series).with_index(series.index)


@eqx.filter_jit
@field_by_field
def _search_and_estimate(
    values: Array,
    weights: Array | None,
    lasso: Array | None,
    penalty: Array | None,
    multipole_weights: Array,
    statuses: tuple[Any, ...],
    model: _Model,
) -> SpharFit:
    n = len(values)
    field = lag_field(values, model.order, lasso, model.intercept, weights)
    searched = field.restricted_to(model.band)
    band_weights = multipole_weights[model.band.start : model.band.stop]
    if penalty is None:
        penalty = default_penalty(searched, band_weights)
    found = best_partition(
        cost_of(searched, band_weights),
        penalty,
        min_size=model.min_size,
        max_changes=model.max_changes,
    )

    bad_input = first_failure(*statuses)
    changes = jnp.where(bad_input == 0, found.changes, n)
    num_changes = jnp.where(bad_input == 0, found.num_changes, 0)
    estimates = estimate(field, changes, multipole_weights)
    used = (jnp.arange(len(changes) + 1, dtype=jnp.int32) <= num_changes)[:, None]
    unsolved = jnp.where(estimates.converged, 0, Status.NOT_CONVERGED.value)
    return SpharFit(
        changes,
        num_changes,
        first_failure(bad_input, found.status, unsolved),
        n,
        coefficients=jnp.where(used[..., None], estimates.coefficients, 0),
        innovation_spectrum=jnp.where(used, estimates.innovation_spectrum, 0),
        intercept=estimates.intercept,
        mean_surface=estimates.mean_surface,
        evidence=jnp.where(used[1:], estimates.evidence, 0),
        fitted=estimates.fitted,
        penalty=penalty,
        objective=found.objective,
    )


def _prepare(coefficients: Any, weights: Any, intercept: bool) -> Series:
    if not is_traced(coefficients) and np.iscomplexobj(coefficients):
        raise ValueError(
            "coefficients is complex; convert healpy's a_lm with jaxcp.sphere.from_alm"
        )
    if getattr(coefficients, "ndim", 2) > 2:
        raise ValueError(
            f"coefficients must have shape (n, L * L), not {coefficients.shape}; convert a grid "
            "with jaxcp.sphere.from_grid, and use jaxcp.batch or jax.vmap for many fields"
        )
    series = prepare(coefficients, weights, multivariate=True, name="coefficients")
    values = series.values.reshape(series.n, -1)
    if intercept:
        return dataclasses.replace(series, values=values)
    # Without an intercept, zero is part of the model.
    values = values + (series.offset / series.scale).astype(values.dtype)
    return dataclasses.replace(series, values=values, offset=0.0)


def _in_user_units(result: SpharFit, series: Series) -> SpharFit:
    xp = namespace(result, series.offset)
    segments, count, _ = result.coefficients.shape
    used = (np.arange(segments, dtype=np.int32) <= xp.asarray(result.num_changes))[:, None]
    reversion = 1 - xp.asarray(result.coefficients).sum(axis=-1)
    carried = xp.repeat(reversion, 2 * np.arange(count) + 1, axis=1) * series.offset
    return dataclasses.replace(
        result,
        innovation_spectrum=series.to_user(result.innovation_spectrum, 2),
        intercept=dataclasses.replace(series, offset=carried).levels_to_user(
            result.intercept, used
        ),
        mean_surface=series.levels_to_user(result.mean_surface, used),
        fitted=series.levels_to_user(result.fitted),
        penalty=series.to_user(result.penalty, 2),
        objective=series.to_user(result.objective, 2),
    )


def _checked_min_size(min_size: Any, order: int, intercept: bool, n: int) -> int:
    if order > _MAX_ORDER:
        raise ValueError(f"order is {order}, above the limit of {_MAX_ORDER}; use coarser steps")
    min_size = static_int(min_size, "min_size", 1)
    smallest = order + 1 + bool(intercept)
    if min_size < smallest:
        reason = " and the intercept fits one more exactly" if intercept else ""
        raise ValueError(
            f"min_size is {min_size}, too small for order {order}: a segment's first {order} "
            f"step(s) carry no loss{reason}. Raise min_size to {smallest} or more, or lower order"
        )
    if min_size > max(n, _DEFAULT_MIN_SIZE):
        raise ValueError(f"min_size is {min_size} but there are only {n} time steps; lower it")
    return min(min_size, n)


def _checked_band(band: Any, count: int) -> range:
    if band is None:
        return range(count)
    if np.shape(band) != (2,):
        raise ValueError(f"band must be a pair (lowest, highest) of multipoles, not {band!r}")
    low, high = (static_int(edge, "band") for edge in band)
    if not low <= high < count:
        raise ValueError(
            f"band is ({low}, {high}), but it must run upwards within the multipoles of the data, "
            f"0 to {count - 1}"
        )
    return range(low, high + 1)


def _per_multipole(setting: Any, name: str, count: int) -> tuple[Any, Any]:
    values = as_floats(setting, name)
    if values.shape not in {(), (count,)}:
        raise ValueError(
            f"{name} has shape {values.shape}; give one number, or one for each of the "
            f"{count} multipoles"
        )
    xp = namespace(values)
    ok = xp.isfinite(values) & (values >= 0)
    status = require(ok, values, name, "it must be finite and at least 0", Status.BAD_SETTING)
    return xp.broadcast_to(xp.where(ok, values, 0), (count,)), status


def _search_weights(multipole_weights: Any, band: range, count: int) -> tuple[Any, Any]:
    """The weight of every multipole, zero outside the band."""
    values, invalid = _per_multipole(multipole_weights, "multipole_weights", count)
    values = namespace(values).where(np.isin(np.arange(count), band), values, 0)
    largest = values.max()
    advice = "give a positive weight to at least one multipole in the band"
    empty = require(largest > 0, largest, "every multipole weight", advice, Status.BAD_SETTING)
    return values, invalid | empty
