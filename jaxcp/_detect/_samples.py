"""The observed samples of a series, moved to the front and cleared of spikes.

Everything after this step counts observed samples only, which is why masked ones, padding
included, cannot alter the answer.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

_MEDIAN_OF_HALF_NORMAL = 0.6744897501960817
# In local standard deviations. Gaussian noise crosses it about once in 2,000 samples.
_FENCE = 4.0


class Samples(NamedTuple):
    """The first `count` entries of each array are real; the others have weight zero."""

    values: Float[Array, " n"]
    weights: Float[Array, " n"]
    rows: Int32[Array, " n"]
    count: Int32[Array, ""]


class Cleaned(NamedTuple):
    """Samples with their spikes replaced, and what neighbouring samples say about the noise."""

    samples: Samples
    is_outlier: Bool[Array, " n"]
    local_variance: Float[Array, ""]
    rounding_variance: Float[Array, ""]


def observed(values: Array, weights: Array) -> Samples:
    n = len(values)
    present = weights > 0
    places = jnp.where(present, jnp.cumsum(present, dtype=jnp.int32) - 1, n)
    rows = jnp.full(n, n, jnp.int32).at[places].set(jnp.arange(n, dtype=jnp.int32), mode="drop")
    values, weights = (x.at[rows].get(mode="fill", fill_value=0) for x in (values, weights))
    return Samples(values, weights, rows, jnp.sum(present, dtype=jnp.int32))


def clean(samples: Samples) -> Cleaned:
    """Replace each sample that lies far from the median of the five around it by that median."""
    values, weights, _, count = samples
    position = jnp.arange(len(values), dtype=jnp.int32)
    known = lax.stop_gradient(values)
    paired = (position > 0) & (position < count)
    earlier = jnp.roll(weights, 1)
    precision = weights * earlier / jnp.where(paired, weights + earlier, 1)
    distances = jnp.abs(known - jnp.roll(known, 1))
    ordered = jnp.sort(jnp.where(paired, distances * jnp.sqrt(precision), jnp.inf))
    median = (ordered[jnp.maximum(count - 2, 0) // 2] + ordered[jnp.maximum(count - 1, 0) // 2]) / 2
    # Data on a grid, such as 0/1, can have a median difference of zero. The grid's step is then
    # the smallest difference that rounding errors do not explain.
    moves = paired & (distances > 16 * jnp.finfo(values.dtype).eps)
    grid = jnp.where(jnp.any(moves), jnp.min(jnp.where(moves, distances, jnp.inf)), 0)
    scale = jnp.where(count > 1, median, 0) / _MEDIAN_OF_HALF_NORMAL

    expected = _running_median(values, position, count)
    fence = _FENCE * jnp.maximum(scale * lax.rsqrt(weights), grid / math.sqrt(3))
    is_outlier = (jnp.abs(known - expected) > fence) & (position < count) & (count >= 5)
    cleaned = samples._replace(values=jnp.where(is_outlier, expected, values))
    return Cleaned(cleaned, is_outlier, scale**2, grid**2 / 12)


def _running_median(values: Array, position: Array, count: Array) -> Array:
    a, b, d, e = (jnp.roll(values, shift) for shift in (2, 1, -1, -2))
    low = jnp.maximum(jnp.minimum(a, b), jnp.minimum(d, e))
    high = jnp.minimum(jnp.maximum(a, b), jnp.maximum(d, e))
    medians = _median_of_three(values, low, high)
    # Tukey's end-point rule: an end may continue the nearest medians flat or along their slope.
    nearest = jnp.clip(position, 2, count - 3)
    outward = position - nearest
    inner = medians[jnp.clip(nearest - 2 * jnp.sign(outward), 2, count - 3)]
    continued = medians[nearest] + jnp.abs(outward).astype(values.dtype) * (
        medians[nearest] - inner
    )
    return _median_of_three(values, medians[nearest], continued)


def _median_of_three(a: Array, b: Array, c: Array) -> Array:
    return jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))
