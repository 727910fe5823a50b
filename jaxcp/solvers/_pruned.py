"""The penalised search for changes in the mean of one series, with functional pruning.

Each start of the last segment is a parabola in that segment's mean. A start that lies above others
for every mean stays above them whatever comes later (Maidstone et al. 2017), so it can be dropped.
A few dozen survive on noisy steps. The pool has room for all n, so smooth input costs time and
never exactness.

Time advances a block at a time, with the block's ends on the vector axis:

1. every surviving start is tried for every end;
2. so is every start inside the block;
3. the starts are brought up to date, compared with their neighbours, and the losers dropped.

All sums are local to a block and all costs relative to the least, which keeps float32 accurate.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from jaxcp.solvers._loops import fori_loop, lesser, read, read_block, while_loop, write, write_block
from jaxcp.solvers._parabolas import REACH, Parabolas, keep_undominated, with_room

# LLVM vectorises a loop of 64 reliably, while it unrolls a shorter one into scalar code.
_BLOCK = 64
_GROUP = 8
_FEW = 4
_LANES = np.arange(_BLOCK, dtype=np.int32)
_LAGS = _LANES - _LANES[:, None]


class _Problem(NamedTuple):
    values: Float[Array, " padded"]
    weights: Float[Array, " padded"] | None
    length: Int32[Array, ""]
    penalty: Float[Array, ""]
    length_costs: Float[Array, " padded"] | None


class _Block(NamedTuple):
    """Running sums about `pivot` of the samples from `time` on. The first `size` are usable."""

    time: Int32[Array, ""]
    size: Int32[Array, ""]
    pivot: Float[Array, ""]
    weight: Float[Array, " block"]
    total: Float[Array, " block"]


class _Trail(NamedTuple):
    """What each block leaves for tracing back, at the index of each of its ends less one."""

    score: Float[Array, " padded"]
    weight: Float[Array, " padded"]
    total: Float[Array, " padded"]
    origin: Float[Array, " padded"]
    time: Int32[Array, " padded"]
    oldest_start: Int32[Array, " padded"]


def pruned_changes(
    values: Float[Array, " n"],
    weights: Float[Array, " n"] | None,
    count: Int32[Array, ""],
    penalty: Float[Array, ""],
    length_costs: Float[Array, " n+1"] | None,
) -> tuple[Int32[Array, " n"], Int32[Array, ""]]:
    """Minimise RSS + penalty * changes + the sum of `length_costs[segment length]`.

    Only the first `count` samples are used, and their weights must be positive. `length_costs`
    must be convex and must not increase; it may begin with infinities to forbid short segments.
    Returns the sorted changes, padded with n, and their number.
    """
    n = len(values)
    problem = _Problem(
        jnp.pad(values, (0, _BLOCK)),
        None if weights is None else jnp.pad(weights, (0, _BLOCK)),
        count,
        penalty,
        None if length_costs is None else jnp.pad(length_costs, (0, _BLOCK), mode="edge"),
    )
    in_block = _in_block_length_costs(problem)

    def advance(state: tuple) -> tuple:
        time, alive, oldest, pool, scratch, trail = state
        block = _read_block(problem, time)
        scores = _try_starts_inside(
            problem, block, in_block, _try_pool(problem, block, pool, alive)
        )
        scratch, leader, origin = _bring_up_to_date(problem, block, scores, pool, alive, scratch)
        pool, alive = keep_undominated(scratch, alive + block.size, leader, origin, pool)
        shared = (jnp.full(_BLOCK, x) for x in (origin, time, oldest))
        news = _Trail(scores, block.weight, block.total, *shared)
        trail = jax.tree.map(lambda old, new: write_block(old, time, new), trail, news)
        return time + block.size, alive, read(pool.position, REACH), pool, scratch, trail

    # Two buffers take turns: XLA would copy a whole array that one loop both reads and writes.
    pool = with_room(n + _BLOCK, values.dtype, length_costs is not None)
    floats, integers = (jnp.zeros(n + _BLOCK, dtype) for dtype in (values.dtype, jnp.int32))
    trail = _Trail(floats, floats, floats, floats, integers, integers)
    first = pool._replace(cost=write(pool.cost, REACH, 0), at_once=None, at_last=None)
    start = jnp.int32(0), jnp.int32(1), jnp.int32(0), first, pool, trail
    trail = while_loop(lambda state: state[0] < count, advance, start)[-1]
    return _trace_back(problem, trail, n)


def _in_block_length_costs(problem: _Problem) -> Float[Array, "start end"]:
    if problem.length_costs is None:
        return jnp.asarray(np.where(_LAGS > 0, 0, np.inf), problem.values.dtype)
    by_lag = jnp.pad(problem.length_costs[1:_BLOCK], (_BLOCK, 0), constant_values=jnp.inf)
    return fori_loop(
        0,
        _BLOCK,
        lambda lane, table: write(table, lane, read_block(by_lag, _BLOCK - 1 - lane, _BLOCK)),
        jnp.zeros((_BLOCK, _BLOCK), by_lag.dtype),
    )


def _read_block(problem: _Problem, time: Array) -> _Block:
    dtype = problem.values.dtype
    pivot = read(problem.values, time)
    centred = read_block(problem.values, time, _BLOCK) - pivot
    # Differences of running sums lose what the sums dwarf. So a block stops short of a jump that
    # dwarfs the penalty, or of a weight that the earlier ones dwarf.
    headroom = float(np.finfo(dtype).eps) ** -0.4
    usable = problem.length - time > _LANES
    if problem.weights is None:
        weight = jnp.asarray(_LANES + 1, dtype)
        total, squares = map(_running_sum, (centred, centred**2))
    else:
        weights = read_block(problem.weights, time, _BLOCK)
        weight, total, squares = map(_running_sum, (weights * centred**k for k in range(3)))
        usable &= weight <= headroom * weights
    usable &= squares <= headroom * problem.penalty
    size = jnp.maximum(jnp.min(jnp.where(usable, _BLOCK, _LANES)), 1)
    return _Block(time, size, pivot, weight, total)


def _running_sum(terms: Float[Array, " block"]) -> Float[Array, " block"]:
    """The cumulative sum, as two rounds of shifted additions, which vectorise."""
    for stride in (1, _GROUP):
        padded = write_block(jnp.zeros(2 * _BLOCK, terms.dtype), jnp.int32(_BLOCK), terms)
        shifts = range(_BLOCK, _BLOCK - _GROUP * stride, -stride)
        terms = functools.reduce(jnp.add, (padded[shift : shift + _BLOCK] for shift in shifts))
    return terms


def _try_pool(
    problem: _Problem, block: _Block, pool: Parabolas, alive: Array
) -> Float[Array, " block"]:
    """Each end's best score among the pool's starts.

    A score is the optimal cost less the block's running sum of squares, which all starts share.
    """
    inverse = 1 / block.weight
    means = block.total * inverse

    def try_group(group: Array, least: Array) -> Array:
        starts = jax.tree.map(lambda x: read_block(x, REACH + group * _FEW, _FEW), pool)
        inverses, offsets = 1 / starts.weight, starts.mean - block.pivot
        for i in range(_FEW):
            costs = starts.cost[i] + (offsets[i] - means) ** 2 / (inverses[i] + inverse)
            if problem.length_costs is not None:
                length = block.time - starts.position[i]
                costs += read_block(problem.length_costs, length + 1, _BLOCK)
            least = lesser(costs, least)
        return least

    groups = lax.div(alive + _FEW - 1, jnp.int32(_FEW))
    return fori_loop(0, groups, try_group, jnp.full_like(means, jnp.inf)) - block.total * means


def _try_starts_inside(
    problem: _Problem, block: _Block, length_costs: Array, scores: Float[Array, " block"]
) -> Float[Array, " block"]:
    """Lower the scores by the segments that both start and end inside the block."""
    reciprocals = jnp.asarray(1 / np.maximum(_LAGS, 1), scores.dtype)

    def try_group(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, scores = state
        before, totals, weights, extras, inverse = (
            read_block(x, first, _GROUP)
            for x in (scores, block.total, block.weight, length_costs, reciprocals)
        )
        opened = before + problem.penalty
        for i in range(_GROUP):
            squared = (block.total - totals[i]) ** 2
            if problem.weights is None:
                gain = squared * inverse[i]
            else:
                gain = squared / (block.weight - weights[i])
            scores = lesser(opened[i] + extras[i] - gain, scores)
        # Rarely, a start of this group has improved another, and the group must be tried again.
        again = jnp.any(read_block(scores, first, _GROUP) < before)
        return jnp.where(again, first, first + _GROUP), scores

    return while_loop(lambda state: state[0] < block.size - 1, try_group, (jnp.int32(0), scores))[1]


def _bring_up_to_date(
    problem: _Problem, block: _Block, scores: Array, pool: Parabolas, alive: Array, into: Parabolas
) -> tuple[Parabolas, Int32[Array, ""], Float[Array, ""]]:
    """The pool's starts and then the block's, as parabolas at the end of the block.

    Also gives the slot that leads the pool, and the pool's least cost, from which the next block's
    costs are measured. The optimal cost would not do for that: just after a huge jump, a minimum
    size makes it huge too.
    """
    total, weight = (read(x, block.size - 1) for x in (block.total, block.weight))
    mean, now = total / weight, block.time + block.size

    def with_length_costs(starts: Parabolas) -> Parabolas:
        if problem.length_costs is None:
            return starts
        at_once, at_last = (
            starts.cost + problem.length_costs.at[end - starts.position].get(**_CLIPPED)
            for end in (now + 1, problem.length)
        )
        return starts._replace(at_once=at_once, at_last=at_last)

    def extend(slot: Array, state: tuple) -> tuple:
        into, least, leader, origin = state
        start = pool.entry(slot)
        share, gap = weight / (start.weight + weight), mean - (start.mean - block.pivot)
        cost = start.cost - total * mean + start.weight * share * gap**2
        start = Parabolas(start.position, start.weight + weight, start.mean + share * gap, cost)
        start = with_length_costs(start)
        into, cost = jax.tree.map(lambda x, new: write(x, slot, new), into, start), start.bounds[0]
        leader = jnp.where(cost < least, slot, leader)
        return into, lesser(cost, least), leader, lesser(start.cost, origin)

    infinity = jnp.full_like(total, jnp.inf)
    nobody = into, infinity, jnp.int32(0), infinity
    into, _, leader, origin = fori_loop(REACH, REACH + alive, extend, nobody)
    weights, totals = weight - block.weight, total - block.total
    means = totals / jnp.where(weights > 0, weights, 1)
    costs = scores + problem.penalty - totals * means
    starts = with_length_costs(
        Parabolas(block.time + 1 + _LANES, weights, block.pivot + means, costs)
    )
    return (
        jax.tree.map(lambda x, new: write_block(x, REACH + alive, new), into, starts),
        leader,
        origin,
    )


_CLIPPED: dict = {"mode": "clip", "wrap_negative_indices": False}


def _best_start(problem: _Problem, trail: _Trail, end: Array) -> Int32[Array, ""]:
    """Walk back from `end` a block at a time, as far as any start was alive."""
    oldest = read(trail.oldest_start, end - 1)

    def with_length_cost(costs: Array, starts: Array) -> Array:
        if problem.length_costs is None:
            return costs
        return costs + problem.length_costs.at[end - starts].get(**_CLIPPED)

    def try_block(state: tuple[Parabolas, Array, Array]) -> tuple[Parabolas, Array, Array]:
        # `tail` is the stretch from its position to `end`.
        tail, least, best = state
        last = jax.tree.map(lambda x: read(x, tail.position - 1), trail)
        block = jax.tree.map(lambda x: read_block(x, last.time, _BLOCK), trail)
        tail_mean = tail.mean - read(problem.values, last.time)

        def joined(weight: Array, total: Array) -> Array:
            gap = jnp.where(weight > 0, total / weight, 0)
            merged = jnp.where(weight > 0, weight * tail.weight / (weight + tail.weight), 0)
            return tail.cost - last.origin - total * gap + merged * (gap - tail_mean) ** 2

        starts = last.time + 1 + _LANES
        costs = block.score + joined(last.weight - block.weight, last.total - block.total)
        costs = with_length_cost(costs + problem.penalty, starts)
        better = (costs <= least) & (starts <= jnp.minimum(tail.position, end - 1))
        weight = tail.weight + last.weight
        mean = tail.mean + (last.total - last.weight * tail_mean) / weight
        tail = Parabolas(last.time, weight, mean, joined(last.weight, last.total))
        return tail, jnp.where(better, costs, least), jnp.where(better, starts, best)

    zero = jnp.zeros((), problem.values.dtype)
    tail = Parabolas(end, zero, read(problem.values, end - 1), zero)
    start = tail, jnp.full(_BLOCK, jnp.inf, zero.dtype), jnp.zeros(_BLOCK, jnp.int32)
    tail, least, best = while_loop(
        lambda state: state[0].position >= jnp.maximum(oldest, 1), try_block, start
    )
    lane = lax.argmin(least, 0, jnp.int32)
    whole = (tail.position == 0) & (with_length_cost(tail.cost, tail.position) <= read(least, lane))
    return jnp.where(whole, 0, read(best, lane))


def _trace_back(
    problem: _Problem, trail: _Trail, n: int
) -> tuple[Int32[Array, " n"], Int32[Array, ""]]:
    def step_back(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        end, slot, changes = state
        start = _best_start(problem, trail, end)
        return start, slot - 1, write(changes, slot - 1, start)

    # Written from the middle towards the front, so the changes are sorted and padding follows.
    start = problem.length, jnp.int32(n), jnp.full(2 * n + 1, n, jnp.int32)
    _, slot, changes = while_loop(lambda state: state[0] > 0, step_back, start)
    return read_block(changes, slot + 1, n), jnp.maximum(n - slot - 1, 0)
