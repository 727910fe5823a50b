"""The Lasso on a CPU: an active-set method that is carried from one interval to the next.

The active columns are kept as an orthonormal basis, in which the exact minimiser over them is one
projection away. Adding a column, dropping one and adding a sample are rank-one updates, so an
interval that extends the previous one costs a few passes over k rows, for k active columns, and
one pass over its data to certify the answer. Correlated columns do not slow it down.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from jaxcp.solvers._lasso_problem import (
    Intervals,
    LassoProblem,
    Solutions,
    dual_scale,
    gap_is_closed,
    rounding_slack,
)
from jaxcp.solvers._loops import fori_loop, read, while_loop, write
from jaxcp.solvers._paths import native

_FREE = -1
_ROWS_AT_ONCE = 4
# Columns this near their threshold at the previous interval are tried before the full pass.
_NEAR = 0.9
# Rounds that add no column only refine the rounding; a few suffice unless the basis has drifted.
_IDLE_ROUNDS = 5


class _ActiveSet(NamedTuple):
    """The active columns, each in a slot, and the fit on them.

    Attributes:
        basis: Its first `size` rows are `[q | c]`: orthonormal vectors q over the interval's
            samples, and the coefficients c, by slot, that build each from the active columns.
        pulls: Each slot's penalty factor, with the sign of its coefficient.
        errors: Correlation less `strength * pulls`, which is zero at the minimiser.
    """

    basis: Float[Array, "slots n+slots"]
    size: Int32[Array, ""]
    columns: Int32[Array, " slots"]
    coefficients: Float[Array, " slots"]
    pulls: Float[Array, " slots"]
    errors: Float[Array, " slots"]
    residual: Float[Array, " n"]

    @property
    def n(self) -> int:
        return len(self.residual)

    def by_slot(self, by_column: Array) -> Array:
        picked = by_column.at[jnp.maximum(self.columns, 0)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        return jnp.where(self.columns == _FREE, 0, picked)

    def emptied(self, condition: Array) -> "_ActiveSet":
        cleared = {
            name: jnp.where(condition, 0, getattr(self, name))
            for name in ("size", "coefficients", "pulls", "errors", "residual")
        }
        return self._replace(columns=jnp.where(condition, _FREE, self.columns), **cleared)


def solve_by_active_set(problem: LassoProblem, intervals: Intervals) -> Solutions:
    """Solve the intervals in order; it is fastest when each contains the one before it."""
    padding = -len(problem.y) % _ROWS_AT_ONCE
    x, y = jnp.pad(problem.x, ((0, padding), (0, 0))), jnp.pad(problem.y, (0, padding))
    columns, values, rates, rss, converged = _walk(x, x.T, y, problem.factors, intervals)

    def spread(columns: Array, by_slot: Array) -> Array:
        return jnp.zeros_like(problem.factors).at[columns].add(by_slot)

    dense = jax.vmap(spread)
    return Solutions(dense(columns, values), dense(columns, rates), rss, converged)


@native
def _walk(x: Array, xt: Array, y: Array, factors: Array, intervals: Intervals) -> tuple[Array, ...]:
    (n, width), count = x.shape, len(intervals.starts)
    slots = min(n + 1, width)
    zeros, zero = jnp.zeros(slots, y.dtype), jnp.int32(0)
    basis, columns = jnp.zeros((slots, n + slots), y.dtype), jnp.full(slots, _FREE, jnp.int32)
    empty = _ActiveSet(basis, zero, columns, zeros, zeros, zeros, jnp.zeros_like(y))

    def step(state: Any) -> Any:
        i, active, correlations, last, answers = state
        now = Intervals(*(read(field, i) for field in intervals))
        before, after = last.starts - now.starts, now.ends - last.ends
        extends = (before >= 0) & (after >= 0) & (last.ends > last.starts)
        warm = extends & (before + after <= 2 * active.size + 8)

        def add_next_sample(k: Array, active: _ActiveSet) -> _ActiveSet:
            row = jnp.where(k < before, now.starts + k, last.ends + k - before)
            return _add_sample(active, row, read(x, row), read(y, row))

        active = fori_loop(
            0, jnp.where(warm, before + after, 0), add_next_sample, active.emptied(~warm)
        )
        rise = now.strengths - last.strengths
        active = active._replace(errors=active.errors - rise * active.pulls)
        active, correlations, converged = _solve(
            active, jnp.where(warm, correlations, 0), x, xt, y, factors, now
        )
        rates = _project(active, lambda row: jnp.sum(row[n:] * active.pulls))[1][n:]
        answer = active.columns, active.coefficients, rates, jnp.sum(active.residual**2), converged
        answers = tuple(write(all_, i, one) for all_, one in zip(answers, answer, strict=True))
        # A warm start that failed is tried again from nothing, and is never built upon.
        now = now._replace(ends=jnp.where(converged, now.ends, now.starts))
        return (
            next_nonempty(jnp.where(converged | ~warm, i + 1, i)),
            active,
            correlations,
            now,
            answers,
        )

    def next_nonempty(i: Array) -> Array:
        return while_loop(
            lambda i: (i < count) & (read(intervals.ends, i) <= read(intervals.starts, i)),
            lambda i: i + 1,
            i,
        )

    table = jnp.zeros((count, slots), y.dtype)
    answers = table.astype(jnp.int32), table, table, table[:, 0], jnp.ones(count, bool)
    nothing = Intervals(zero, zero, zeros[0])
    start = next_nonempty(zero), empty, jnp.zeros_like(factors), nothing, answers
    return while_loop(lambda state: state[0] < count, step, start)[-1]


def _solve(
    active: _ActiveSet,
    correlations: Array,
    x: Array,
    xt: Array,
    y: Array,
    factors: Array,
    interval: Intervals,
) -> tuple[_ActiveSet, Array, Array]:
    """Alternate between admitting likely columns and checking the gap over all of them."""
    rows, strength = interval.rows(active.n), interval.strengths
    y, thresholds = jnp.where(rows, y, 0), strength * factors
    slots, width = len(active.columns), len(factors)

    def one_round(state: Any) -> Any:
        active, correlations, _, idle, rounds = state
        slack = rounding_slack(y, active.coefficients)
        correlations = _over_active(
            active, lambda slot, column, values: write(values, column, 0), correlations
        )
        # Far from the solution, only the worst violations are worth admitting.
        worst = jnp.maximum(jnp.max(jnp.abs(correlations) - thresholds), 0)
        likely = jnp.abs(correlations) > _NEAR * thresholds + worst / 2

        def next_entrant(active: _ActiveSet, column: Array) -> tuple[Array, Array]:
            def try_next(state: Any) -> Any:
                column = while_loop(
                    lambda j: (j < width) & ~read(likely, j), lambda j: j + 1, state[0] + 1
                )
                correlation = jnp.sum(read(xt, column) * active.residual)
                excess = jnp.abs(correlation) - read(thresholds, column)
                return column, correlation, (column >= width) | (excess > slack / 2 + worst / 4)

            start = column, jnp.zeros_like(slack), jnp.bool_(False)
            return while_loop(lambda state: ~state[2], try_next, start)[:2]

        def settle_and_admit(state: Any) -> Any:
            active, column, admitted = state
            active = _minimise(active)
            column, correlation = next_entrant(active, column)
            enters = (column < width) & (active.size < slots)
            pull = jnp.sign(correlation) * read(factors, column)

            def admit(active: _ActiveSet) -> _ActiveSet:
                values = jnp.where(rows, read(xt, column), 0)
                return _add_column(active, column, values, pull, correlation - strength * pull)

            return _if(enters, admit, active), jnp.where(enters, column, width), admitted | enters

        active, _, admitted = while_loop(
            lambda state: state[1] < width,
            settle_and_admit,
            (active, jnp.int32(-1), jnp.bool_(False)),
        )
        # The certificate uses the data alone, so it owes nothing to the updates' rounding.
        residual = _over_active(
            active, lambda slot, j, r: r - read(active.coefficients, slot) * read(xt, j), y
        )
        residual = jnp.where(rows, residual, 0)
        correlations = _correlate(x, residual, interval)
        slack, own = rounding_slack(y, active.coefficients), active.by_slot(correlations)
        closed = gap_is_closed(
            jnp.sum(residual**2),
            active.coefficients,
            own,
            strength * jnp.abs(active.pulls),
            dual_scale(correlations, thresholds, slack),
            slack,
        )
        active = active._replace(residual=residual, errors=own - strength * active.pulls)
        return active, correlations, closed, jnp.where(admitted, 0, idle + 1), rounds + 1

    return while_loop(
        lambda state: ~state[2] & (state[3] < _IDLE_ROUNDS) & (state[4] < 100 + 10 * slots),
        one_round,
        (active, correlations, jnp.bool_(False), jnp.int32(0), jnp.int32(0)),
    )[:3]


def _minimise(active: _ActiveSet) -> _ActiveSet:
    """Move to the minimiser over the active columns, dropping each that reaches zero on the way."""
    n = active.n

    def step(state: Any) -> Any:
        active = state[0]
        move = _project(active, lambda row: jnp.sum(row[n:] * active.errors))[1]
        crosses = active.pulls * (active.coefficients + move[n:]) < 0
        room = jnp.where(crosses, -active.coefficients / move[n:], 2)
        length = jnp.clip(jnp.min(room), 0, 1)
        moved = active._replace(
            coefficients=active.coefficients + length * move[n:],
            residual=active.residual - length * move[:n],
            errors=(1 - length) * active.errors,
        )
        blocked = (jnp.min(room) < 2) & (active.size > 0)
        return _if(
            blocked, lambda a: _drop_column(a, lax.argmin(room, 0, jnp.int32)), moved
        ), blocked

    return while_loop(lambda state: state[1], step, (active, jnp.bool_(True)))[0]


def _add_column(
    active: _ActiveSet, column: Array, values: Array, pull: Array, error: Array
) -> _ActiveSet:
    """Gram-Schmidt, done twice if the first pass cancels most of the column."""
    n = active.n
    slot = lax.argmax(active.columns == _FREE, 0, jnp.int32)
    here = jnp.arange(len(active.columns), dtype=jnp.int32) == slot
    whole = jnp.sum(values**2)

    def orthogonalise(state: Any) -> Any:
        new, _, passes = state
        new = new - _project(active, lambda row: jnp.sum(row[:n] * new[:n]))[1]
        return new, jnp.sum(new[:n] ** 2), passes + 1

    new, left, _ = while_loop(
        lambda state: (state[2] < 1) | ((state[2] < 2) & (state[1] < whole / 16)),
        orthogonalise,
        (jnp.concatenate([values, here.astype(values.dtype)]), whole, jnp.int32(0)),
    )
    # A column in the span of the others gets a huge row, so the next move swaps it for one of them.
    floor = (16 * float(jnp.finfo(values.dtype).eps)) ** 2 * whole
    return active._replace(
        basis=write(active.basis, active.size, new / jnp.sqrt(jnp.maximum(left, floor))),
        size=active.size + 1,
        columns=jnp.where(here, column, active.columns),
        pulls=jnp.where(here, pull, active.pulls),
        errors=jnp.where(here, error, active.errors),
    )


def _drop_column(active: _ActiveSet, slot: Array) -> _ActiveSet:
    """Reflect the basis so that only its last row uses the slot, and discard that row."""
    place, last = active.n + slot, active.size - 1
    weights, combined = _project(active, lambda row: read(row, place))
    pivot, length = read(weights, last), jnp.sqrt(read(combined, place))
    mirror = combined + jnp.where(pivot < 0, -length, length) * read(active.basis, last)
    direction = write(-mirror / (length * (length + jnp.abs(pivot))), place, -1)
    here = jnp.arange(len(active.columns), dtype=jnp.int32) == slot
    return _rank_one(active._replace(size=last), weights, direction)._replace(
        columns=jnp.where(here, _FREE, active.columns),
        coefficients=jnp.where(here, 0, active.coefficients),
        pulls=jnp.where(here, 0, active.pulls),
        errors=jnp.where(here, 0, active.errors),
    )


def _add_sample(active: _ActiveSet, sample: Array, x: Array, y: Array) -> _ActiveSet:
    """Extend the basis by one sample and make it orthonormal again, by Potter's update."""
    n, x = active.n, active.by_slot(x)
    weights, combined = _project(active, lambda row: jnp.sum(row[n:] * x))
    stretch = jnp.sqrt(1 + jnp.sum(weights**2))
    direction = write(-combined / (stretch * (1 + stretch)), sample, 1 / stretch)
    residual = y - jnp.sum(x * active.coefficients)
    return _rank_one(active, weights, direction)._replace(
        residual=write(active.residual, sample, residual), errors=active.errors + residual * x
    )


def _project(active: _ActiveSet, weigh: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The weight of each row of the basis, and the weighted sum of the rows."""

    def add(i: Array, state: Any) -> Any:
        weight = weigh(read(active.basis, i))
        return write(state[0], i, weight), state[1] + weight * read(active.basis, i)

    start = jnp.zeros_like(active.errors), jnp.zeros_like(active.basis[0])
    return fori_loop(0, active.size, add, start)


def _rank_one(active: _ActiveSet, weights: Array, direction: Array) -> _ActiveSet:
    def update(i: Array, basis: Array) -> Array:
        return write(basis, i, read(basis, i) + read(weights, i) * direction)

    return active._replace(basis=fori_loop(0, active.size, update, active.basis))


def _correlate(x: Array, residual: Array, interval: Intervals) -> Array:
    """`residual @ x`, reading only the blocks of rows that meet the interval."""

    def add(block: Array, total: Array) -> Array:
        rows = [block * _ROWS_AT_ONCE + k for k in range(_ROWS_AT_ONCE)]
        return total + sum(read(residual, row) * read(x, row) for row in rows)

    size = jnp.int32(_ROWS_AT_ONCE)
    first, stop = lax.div(interval.starts, size), lax.div(interval.ends + size - 1, size)
    return fori_loop(first, stop, add, jnp.zeros_like(x[0]))


def _over_active(active: _ActiveSet, step: Callable[..., Array], start: Array) -> Array:
    """Fold `step(slot, column, value)` over the slots in use.

    A free slot below the highest in use repeats that one's column, with its own zero coefficient.
    """
    slots = jnp.arange(len(active.columns), dtype=jnp.int32)
    top = jnp.max(jnp.where(active.columns == _FREE, -1, slots))
    columns = jnp.where(active.columns == _FREE, read(active.columns, top), active.columns)
    return fori_loop(0, top + 1, lambda slot, value: step(slot, read(columns, slot), value), start)


def _if(condition: Array, change: Callable[[_ActiveSet], _ActiveSet], active: _ActiveSet) -> Any:
    """A loop of at most one step, since XLA would copy the basis through a conditional."""
    return fori_loop(0, condition.astype(jnp.int32), lambda _, active: change(active), active)
