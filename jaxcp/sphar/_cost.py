"""The loss (3.2) of a segment, from prefix sums of lag products."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int32

from jaxcp.solvers._cost import SegmentCost
from jaxcp.solvers._gram_lasso import least_squares_loss, loss_at
from jaxcp.sphar._lagged import (
    Autoregression,
    LaggedField,
    lag_field,
    positive,
    products,
    ridge,
)


class Totals(NamedTuple):
    """Sums over the time steps before a position."""

    moments: Float[Array, "order+1 order+1 L boundaries"]
    steps: Float[Array, " boundaries"]
    position: Int32[Array, " boundaries"]


class SpharCost(SegmentCost):
    """The weighted sum over multipoles of the residual sum of squares at the Lasso solution.

    Attributes:
        sums: Prefix sums of each column, from which the intercepts come; None without them.
        scales: Each multipole's weight times the energy that was divided out of it.
    """

    totals: Totals
    sums: tuple[Float[Array, "n+1 width"], ...] | None
    regression: Autoregression
    scales: Float[Array, " L"]
    multipoles: range = eqx.field(static=True)
    n: int = eqx.field(static=True)

    def marks(self) -> tuple[Totals, Totals]:
        """The totals where a segment's loss begins, `order` steps in, and where it ends."""
        order = min(len(self.regression.pilot), self.n)

        def advanced(total: Array) -> Array:
            return jnp.concatenate([total[..., order:], *[total[..., -1:]] * order], axis=-1)

        return Totals(*map(advanced, self.totals)), self.totals

    def between(self, starts: Any, end: Any) -> Float[Array, " m"]:
        moments, steps = self._moments(starts[0], end[1])
        if self.regression.shrinkage is None:
            losses = least_squares_loss(moments, ridge(moments.dtype))
        else:
            shift, _ = self.regression.solve(moments, steps)
            losses = loss_at(moments, shift, ridge(moments.dtype))
        return jnp.maximum(jnp.sum(self.scales[:, None] * losses, axis=0), 0)

    def _moments(self, before: Totals, after: Totals) -> tuple[Array, Array]:
        steps = after.steps - before.steps
        scored = (steps > 0) & (after.position > before.position)
        steps = jnp.where(scored, positive(steps), 1)
        moments = after.moments - before.moments
        if self.sums is not None:
            sums = [prefix[after.position] - prefix[before.position] for prefix in self.sums]
            moments -= products(sums, self.multipoles) / steps
        return jnp.where(scored, moments, 0), steps


def cost_of(field: LaggedField, multipole_weights: Float[Array, "#L"]) -> SpharCost:
    weights = field.step_weights
    totals = Totals(
        _prefix_sums(field.moments * weights, -1),
        _prefix_sums(weights, 0),
        jnp.arange(field.n + 1, dtype=jnp.int32),
    )
    sums = None
    if field.intercept:
        sums = tuple(_prefix_sums(column * weights[:, None], 0) for column in field.columns)
    scales = multipole_weights * field.energy
    return SpharCost(totals, sums, field.regression, scales, field.multipoles, field.n)


def sphar_cost(
    coefficients: Float[ArrayLike, "n width"],
    *,
    order: int = 1,
    lasso: Float[ArrayLike, "#L"] | None = None,
    intercept: bool = False,
    weights: Float[ArrayLike, " n"] | None = None,
    multipole_weights: Float[ArrayLike, "#L"] = 1.0,
) -> SpharCost:
    """The cost in the data's units, differentiable in every array. It checks no values.

    `lasso=None` is least squares, and compiles to less than `lasso=0.0` does.
    """
    field = jnp.asarray(coefficients)

    def cast(setting: Any) -> Any:
        return None if setting is None else jnp.asarray(setting, field.dtype)

    lagged = lag_field(field, order, cast(lasso), intercept, cast(weights))
    return cost_of(lagged, cast(multipole_weights))


def _prefix_sums(values: Array, axis: int) -> Array:
    edges = [(0, 0)] * values.ndim
    edges[axis] = (1, 0)
    return jnp.cumsum(jnp.pad(values, edges), axis=axis)
