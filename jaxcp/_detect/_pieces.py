"""Flat or sloped pieces fitted between boundaries, and the gain from splitting each piece."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from jaxcp._detect._samples import Samples
from jaxcp.solvers._loops import scan
from jaxcp.solvers._paths import by_platform, native


class Pieces(NamedTuple):
    """A fit. `ids` and `residuals` have an entry per sample, the others one per piece."""

    ids: Int32[Array, " n"]
    residuals: Float[Array, " n"]
    first: Int32[Array, " n"]
    last: Int32[Array, " n"]
    means: Float[Array, " n"]
    centres: Float[Array, " n"]
    slopes: Float[Array, " n"]


def fit(samples: Samples, is_change: Bool[Array, " n"], sloped: Array) -> Pieces:
    values, weights, rows, count = samples
    n = len(values)
    position = jnp.arange(n, dtype=jnp.int32)
    ids = jnp.cumsum(is_change, dtype=jnp.int32)
    first = jnp.full(n, count).at[ids].min(position)
    last = jnp.append(first[1:], count) - 1

    def averages(*columns: Array) -> Array:
        stacked = jnp.stack([weights * column for column in (1, *columns)], axis=1)
        sums = jax.ops.segment_sum(stacked, ids, n, indices_are_sorted=True)
        return (sums[:, 1:] / jnp.where(sums[:, :1] > 0, sums[:, :1], 1)).T

    time = (rows - rows[first[ids]]).astype(values.dtype)
    centres, means = averages(time, values)
    time, centred = time - centres[ids], values - means[ids]
    spread, covariance, remainder = averages(time**2, time * centred, centred)
    slopes = jnp.where(sloped, covariance / jnp.where(spread > 0, spread, 1), 0)
    residuals = jnp.where(position < count, centred - remainder[ids] - slopes[ids] * time, 0)
    return Pieces(ids, residuals, first, last, means + remainder, centres, slopes)


def split_gains(samples: Samples, pieces: Pieces, sloped: Array) -> Float[Array, " n"]:
    """The fall in the residual sum of squares if a change were put before each sample."""
    _, weights, rows, _ = samples
    position = jnp.arange(len(rows), dtype=jnp.int32)

    def explained(origin: Array, reverse: bool) -> Array:
        time = (rows - rows[origin]).astype(weights.dtype)
        terms = [1, time, time**2, pieces.residuals, time * pieces.residuals]
        stacked = jnp.stack([weights * term for term in terms], axis=1)
        w, t, tt, r, tr = _running_sums(stacked, position == origin, reverse).T
        w = jnp.where(w > 0, w, 1)
        spread = tt - t * t / w
        tilt = (tr - t * r / w) ** 2 / jnp.where(spread > 0, spread, jnp.inf)
        return r * r / w + jnp.where(sloped, tilt, 0)

    before = explained(pieces.first[pieces.ids], False)
    after = explained(pieces.last[pieces.ids], True)
    return jnp.roll(before, 1) + after


def _running_sums(terms: Array, restart: Array, reverse: bool) -> Array:
    def in_turn(terms: Array, restart: Array) -> Array:
        def add(total: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
            total = jnp.where(entry[1], 0, total) + entry[0]
            return total, total

        return scan(add, jnp.zeros_like(terms[0]), (terms, restart), reverse=reverse)[1]

    def in_a_tree(terms: Array, restart: Array) -> Array:
        def join(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.where(b[1], 0, a[0]) + b[0], a[1] | b[1]

        return lax.associative_scan(join, (terms, restart[:, None]), reverse=reverse)[0]

    return by_platform(terms, restart, cpu=native(in_turn), gpu=in_a_tree)
