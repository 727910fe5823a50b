"""The search for changes and for the noise model that they are judged against."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcp._detect._pieces import Pieces, fit, split_gains
from jaxcp._detect._samples import Cleaned, Samples
from jaxcp.solvers._loops import fori_loop, while_loop

L = 1.125


class Residual(NamedTuple):
    variance: Array
    autocorrelation: Array
    long_run_variance: Array
    deviance: Array


def residual_noise(data: Cleaned, is_change: Array, sloped: Array) -> Residual:
    samples = data.samples
    dtype = samples.values.dtype
    errors = fit(samples, is_change, sloped).residuals * jnp.sqrt(samples.weights)
    m = jnp.maximum(samples.count, 1).astype(dtype)
    k = jnp.sum(is_change).astype(dtype)
    used = (k + 1) * (1 + sloped.astype(dtype)) + k
    squares = jnp.sum(errors**2) + m * (4 * jnp.finfo(dtype).eps) ** 2
    ends = (errors[0] ** 2 + errors[samples.count - 1] ** 2) / 2
    raw = jnp.clip((jnp.sum(errors[1:] * errors[:-1])) / (squares - ends / 2), 0, 1)
    raw = jnp.minimum(raw, 1 - 1 / m)
    innovations = errors[1:] - raw * errors[:-1]
    innovations = jnp.where(
        jnp.arange(1, len(errors), dtype=jnp.int32) < samples.count, innovations, 0
    )
    total = (
        jnp.sum(innovations**2)
        + (1 - raw**2) * errors[0] ** 2
        + m * (4 * jnp.finfo(dtype).eps) ** 2
    )
    deviance = m * jnp.log(total) - jnp.log(1 - raw**2)
    variance = squares / jnp.maximum(m - used, 1)
    long_run = variance * (1 + raw) / (1 - raw)
    return Residual(variance, raw, jnp.maximum(long_run, data.rounding_variance), deviance)


def split_scores(samples, pieces: Pieces, sloped, level, penalty):
    position = jnp.arange(len(samples.rows), dtype=jnp.int32)
    dtype = level.dtype
    before = position - pieces.first[pieces.ids]
    after = pieces.last[pieces.ids] + 1 - position
    allowed = jnp.minimum(before, after) >= jnp.where(sloped, 3, 1)
    rarity = samples.count.astype(dtype) * (1 / before.astype(dtype) + 1 / after.astype(dtype))
    scores = split_gains(samples, pieces, sloped) / level - 2 * L * jnp.log(rarity) - penalty
    return jnp.where(allowed, scores, -jnp.inf)


def resplit(samples, kept, sloped, level, penalty):
    n = len(kept)
    position = jnp.arange(n, dtype=jnp.int32)
    pieces = fit(samples, kept, sloped)
    scores = split_scores(samples, pieces, sloped, level, penalty)
    best = jax.ops.segment_max(scores, pieces.ids, n, indices_are_sorted=True)[pieces.ids]
    places = jnp.where((scores == best) & (scores > 0), position, n)
    return kept | (jax.ops.segment_min(places, pieces.ids, n)[pieces.ids] == position)


def without_every_other(is_change, parity):
    return is_change & (jnp.cumsum(is_change, dtype=jnp.int32) % 2 != parity)


def score(data, is_change, sloped, penalty, noise):
    samples = data.samples
    dtype = samples.values.dtype
    pieces = fit(samples, is_change, sloped)
    sizes = (pieces.last + 1 - pieces.first).astype(dtype)
    shares = jnp.where(sizes > 0, sizes / samples.count.astype(dtype), 1)
    return (
        noise.deviance
        + penalty * jnp.sum(is_change).astype(dtype)
        - 2 * L * jnp.sum(jnp.log(shares))
    )


def search(data: Cleaned, sloped, penalty):
    samples = data.samples
    position = jnp.arange(len(samples.rows), dtype=jnp.int32)

    def sweep(state):
        is_change, level, floor, age, best, best_score, best_level = state
        moved = fori_loop(
            0,
            3,
            lambda parity, now: resplit(
                samples, without_every_other(now, parity), sloped, level, penalty
            ),
            is_change,
        )
        noise = residual_noise(data, moved, sloped)
        settled = (
            jnp.all(moved == is_change) & (age > 0) | jnp.all(moved == is_change) & (floor > 0)
        ) | (age >= 20)
        value = score(data, moved, sloped, penalty, noise)
        better = settled & (value < best_score)
        floor = jnp.where(settled, 2 * level, floor)
        return (
            moved,
            jnp.maximum(floor, noise.long_run_variance),
            floor,
            jnp.where(settled, 0, age + 1),
            jnp.where(better, moved, best),
            jnp.where(better, value, best_score),
            jnp.where(better, noise.long_run_variance, best_level),
        )

    def going(state):
        is_change, level, floor, age, best, best_score, best_level = state
        return (floor == 0) | (jnp.any(is_change) & (floor < 12 * best_level))

    none = jnp.zeros(len(position), bool)
    grid = (position % 4 == 0) & (position > 0) & (position < samples.count - 2)
    level = jnp.maximum(
        jnp.maximum(data.local_variance, data.rounding_variance),
        jnp.finfo(samples.values.dtype).eps ** 2,
    )
    inf = jnp.full_like(level, jnp.inf)
    state = while_loop(going, sweep, (grid, level, 0 * level, jnp.int32(0), none, inf, level))
    plain = score(data, none, sloped, penalty, residual_noise(data, none, sloped))
    return state[4] & (state[5] < plain), jnp.fmin(state[5], plain)
