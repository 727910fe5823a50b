"""The exact search for the cheapest partition under any segment cost."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcp.segmentation import Segmentation, Status
from jaxcp.solvers._cost import SegmentCost
from jaxcp.solvers._loops import fori_loop, read, read_block, write


class Partition(Segmentation):
    """A segmentation and its total cost, penalties included; infinite if there is none."""

    objective: Float[Array, "*batch"]


def _columns(cost: SegmentCost, min_size: int, candidates: Any) -> tuple[Array, Any]:
    n = cost.n
    marks = lax.stop_gradient(cost.marks())
    positions = jnp.arange(n + 1, dtype=jnp.int32)
    if candidates is not None:
        inner = jnp.sort(jnp.clip(jnp.asarray(candidates, jnp.int32), 0, n))
        positions = jnp.concatenate([positions[:1], inner, positions[-1:]])
        marks = jax.tree.map(lambda leaf: leaf[..., positions], marks)

    def column(end: Array) -> Array:
        costs = cost.between(marks, jax.tree.map(lambda x: read_block(x, end, 1, -1), marks))
        allowed = read(positions, end) - positions >= min_size
        return lax.stop_gradient(jnp.where(allowed, costs, jnp.inf))

    return positions, column


def _result(positions: Array, is_change: Array, objective: Array, n: int, room: int) -> Partition:
    is_change = is_change & (positions > 0) & (positions < n) & jnp.isfinite(objective)
    changes = jnp.sort(jnp.pad(jnp.where(is_change, positions, n), (0, room), constant_values=n))
    count = jnp.sum(is_change, dtype=jnp.int32)
    status = jnp.where(count > room, Status.TOO_MANY_CHANGES.value, 0)
    status = jnp.where(jnp.isfinite(objective), status, Status.INFEASIBLE.value)
    return Partition(
        changes[:room], jnp.minimum(count, room), status.astype(jnp.int32), n, objective
    )


def best_partition(
    cost: SegmentCost,
    penalty: Any,
    *,
    min_size: int = 1,
    candidates: Int[Array, " m"] | None = None,
    max_changes: int | None = None,
) -> Partition:
    """Minimise the sum of segment costs plus `penalty` for each change.

    `candidates` may be traced, unsorted, repeated and padded with `n`. No gradient passes through.
    """
    positions, column = _columns(cost, min_size, candidates)
    size = len(positions)
    dtype = jax.eval_shape(column, jnp.int32(0)).dtype
    penalty = lax.stop_gradient(jnp.asarray(penalty, dtype))

    def step(end: Array, state: Any) -> Any:
        best, last, _ = state
        totals = best + column(end)
        value = jnp.min(totals)
        return write(best, end, value + penalty), write(last, end, jnp.argmin(totals)), value

    start = jnp.full(size, jnp.inf, dtype).at[0].set(0), jnp.zeros(size, jnp.int32), penalty
    _, last, objective = fori_loop(1, size, step, start)
    _, is_change = fori_loop(
        0,
        size,
        lambda _, s: (read(last, s[0]), write(s[1], s[0], True)),
        (jnp.int32(size - 1), jnp.zeros(size, bool)),
    )
    room = min(max(cost.n // min_size - 1, 0), size - 2) if max_changes is None else max_changes
    return _result(positions, is_change, objective, cost.n, room)


def best_partitions(
    cost: SegmentCost,
    max_changes: int,
    *,
    min_size: int = 1,
    candidates: Int[Array, " m"] | None = None,
) -> Partition:
    """The cheapest partition with exactly k changes, as a batch over k = 0, ..., `max_changes`.

    A count that cannot be reached has an infinite objective and the status `INFEASIBLE`.
    """
    positions, column = _columns(cost, min_size, candidates)
    size = len(positions)
    dtype = jax.eval_shape(column, jnp.int32(0)).dtype

    def step(end: Array, state: Any) -> Any:
        best, last = state
        totals = best[:-1] + column(end)
        values = jnp.pad(jnp.min(totals, axis=1), (1, 0), constant_values=jnp.inf)
        return write(best, end, values, 1), write(last, end, jnp.argmin(totals, axis=1), 1)

    best = jnp.full((max_changes + 2, size), jnp.inf, dtype).at[0, 0].set(0)
    best, last = fori_loop(1, size, step, (best, jnp.zeros((max_changes + 1, size), jnp.int32)))

    def trace_back(count: Array) -> Partition:
        def back(i: Array, s: Any) -> Any:
            return jnp.where(i <= count, last[count - i, s[0]], 0), write(s[1], s[0], True)

        _, is_change = fori_loop(
            0, max_changes + 1, back, (jnp.int32(size - 1), jnp.zeros(size, bool))
        )
        return _result(positions, is_change, best[count + 1, -1], cost.n, max_changes)

    return jax.vmap(trace_back)(jnp.arange(max_changes + 1, dtype=jnp.int32))
