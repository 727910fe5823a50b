"""Many Lassos on intervals of one data set, and the duality gap that certifies each of them."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32


class LassoProblem(eqx.Module):
    """Minimise `0.5 |y - x b|² + strength * sum(factors * |b|)` over the rows of an interval.

    Attributes:
        x: Columns of length one or zero. The last is the intercept's, and its factor is zero.
        norms: The columns' original lengths: `b / norms` are the coefficients in original units.
    """

    x: Float[Array, "n columns"]
    y: Float[Array, " n"]
    factors: Float[Array, " columns"]
    norms: Float[Array, " columns"]


class Intervals(NamedTuple):
    """The rows `[start, end)` and the penalty strength of each Lasso. Empty ones cost no work."""

    starts: Int32[Array, "*m"]
    ends: Int32[Array, "*m"]
    strengths: Float[Array, "*m"]

    def rows(self, n: int) -> Bool[Array, "*m n"]:
        row = jnp.arange(n, dtype=jnp.int32)
        return (row >= self.starts[..., None]) & (row < self.ends[..., None])


class Solutions(NamedTuple):
    """One Lasso solution for each interval.

    Attributes:
        shrinkage: How fast the coefficients fall as the strength grows.
    """

    coefficients: Float[Array, "m columns"]
    shrinkage: Float[Array, "m columns"]
    rss: Float[Array, " m"]
    converged: Bool[Array, " m"]


def lasso_problem(
    x: Float[Array, "n p"], y: Float[Array, " n"], constant: Float[Array, " n"]
) -> LassoProblem:
    """The Lasso of y on x and an unpenalised column `constant`, which is zero for no intercept."""
    x = jnp.column_stack([x, constant])
    norms = jnp.linalg.norm(lax.stop_gradient(x), axis=0)
    norms = jnp.where(norms > 0, norms, 1)
    return LassoProblem(x / norms, y, (1 / norms).at[-1].set(0), norms)


def rounding_slack(y: Float[Array, "*m n"], coefficients: Float[Array, "*m k"]) -> Array:
    """How far rounding alone can move a column's correlation with the residual."""
    size = jnp.sqrt(jnp.sum(y**2, axis=-1) + jnp.sum(coefficients**2, axis=-1))
    return 4 * float(jnp.finfo(y.dtype).eps) * size


def dual_scale(correlations: Array, thresholds: Array, slack: Array) -> Array:
    """The largest multiple of the residual, up to one, that is feasible for the dual problem."""
    bounds = thresholds + slack[..., None]
    over = jnp.abs(correlations) > bounds
    return jnp.min(jnp.where(over, bounds / jnp.where(over, jnp.abs(correlations), 1), 1), axis=-1)


def gap_is_closed(
    rss: Array,
    coefficients: Array,
    correlations: Array,
    thresholds: Array,
    scale: Array,
    slack: Array,
) -> Bool[Array, "*m"]:
    """Whether the duality gap is negligible. Columns whose coefficient is zero may be left out.

    The tolerance is far tighter than a single Lasso needs, because a segment's cost is the RSS
    alone, whose error is of first order in that of the coefficients.
    """
    tolerance = 1e-11 if rss.dtype == jnp.float64 else 2e-6
    sizes = jnp.abs(coefficients)
    penalty = jnp.sum(thresholds * sizes, axis=-1)
    gap = (1 - scale) ** 2 * rss / 2 + penalty - scale * jnp.sum(coefficients * correlations, -1)
    return gap <= tolerance * (rss / 2 + penalty) + 2 * slack * jnp.sum(sizes, axis=-1)
