"""The default penalty: more than a cut can gain in a stationary field.

A cut drops `order` steps from the loss and frees one more set of parameters. In a stationary
Gaussian field that gain is a weighted sum of chi-squares, whose weights come from the innovation
spectrum. The penalty is its upper quantile at 0.05 / n, from its first three cumulants. The promise
to users is 10%, which leaves room for that approximation and for estimating the spectrum.
"""

from statistics import NormalDist

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp.sphar._lagged import LaggedField, delayed, positive, ridge, weighted_mean
from jaxcp.sphar._multipoles import sizes, sum_over_m

_FALSE_CHANGE_RATE = 0.05
# A step's energy is capped at this multiple of the largest of so many neighbours on each side.
_SPIKE_CAP, _NEIGHBOURS = 3, 4
_LOUDNESS_WINDOW = 16
# Fitting intercepts biases a segment's autoregression, and that lowers its loss further. This many
# innovation variances per coefficient cover it, at a sum of coefficients of -1 and at a unit root.
# Between them the gain is about (1 + φ) / ((1 - φ) N) in N steps, so it rises only near the root.
_BIAS_GAINS = 0.5, 2.0
_LARGEST_CORRELATION = 0.9


def default_penalty(field: LaggedField, multipole_weights: Float[Array, "#L"]) -> Float[Array, ""]:
    field, scales = lax.stop_gradient((field, multipole_weights * field.energy))
    order, dtype = field.order, scales.dtype
    scored = (field.step_weights > 0).astype(dtype)
    count = jnp.sum(scored)
    size = sizes(field.multipoles).astype(dtype)

    powers, overlaps, total = _residual_products(field, scales)
    kept = _without_spikes(jnp.sum(powers, axis=1), scored, order)
    powers, overlaps = powers * kept[:, None], overlaps * jnp.sqrt(kept * delayed(kept, 1))
    freedom = (count - int(field.intercept)) * size - order
    variances = jnp.sum(powers, axis=0) / jnp.maximum(freedom, 1)

    # The trace, the trace of the square and the top eigenvalue of one step's covariance. Successive
    # steps' inner products reveal correlation between coefficients, which isotropy would rule out.
    trace, isotropic = jnp.sum(size * variances), jnp.sum(size * variances**2)
    paired = scored * delayed(scored, 1)
    overlap = weighted_mean(overlaps, paired)
    shared = jnp.maximum(weighted_mean((overlaps - overlap) ** 2, paired) - isotropic, 0)
    square, top = isotropic + shared, jnp.maximum(jnp.max(variances), jnp.sqrt(shared))

    # Each lag gains one whole step, and one new coefficient for each multipole.
    mean = order * (trace + jnp.sum(variances) + jnp.sqrt(shared))
    half_variance = order * (square + jnp.sum(variances**2) + shared)
    if field.intercept:
        # Correlation that the autoregression leaves behind makes a segment's mean wander further.
        correlation = jnp.clip(overlap / positive(trace), 0, _LARGEST_CORRELATION)
        wander = (1 + correlation) / (1 - correlation)
        persistence = jnp.clip((1 + jnp.sum(field.regression.pilot, axis=0)) / 2, 0, 1) ** 4
        bias_gain = (1 - persistence) * _BIAS_GAINS[0] + persistence * _BIAS_GAINS[1]
        mean += wander * trace + jnp.sum(bias_gain * size * variances)
        half_variance += wander**2 * square
        top *= wander

    # Cornish and Fisher's expansion, with the third cumulant at its bound 8 * top * half_variance.
    z = -NormalDist().inv_cdf(_FALSE_CHANGE_RATE / field.n)
    quantile = mean + z * jnp.sqrt(2 * half_variance) + 2 / 3 * (z**2 - 1) * top
    loudness = _loudness(jnp.sum(powers, axis=1), scored, square / positive(trace**2))
    rounding = 8 * ridge(dtype) * (total + ridge(dtype) * jnp.sum(scales))
    return quantile * loudness * total + rounding


def _residual_products(field: LaggedField, scales: Array) -> tuple[Array, Array, Array]:
    """Each step's power by multipole and inner product with the step before, over their total."""
    residual, weights = field.columns[-1], field.step_weights
    powers = field.moments[-1][-1]
    if field.intercept:
        residual = residual - weighted_mean(residual, weights[:, None])
        powers = sum_over_m(residual**2, field.multipoles)
    powers = powers * weights[:, None] * scales
    overlaps = sum_over_m(residual * delayed(residual, 1), field.multipoles)
    overlaps = jnp.sum(overlaps * scales, axis=1) * jnp.sqrt(weights * delayed(weights, 1))
    total = jnp.sum(powers)
    return powers / positive(total), overlaps / positive(total), total


def _without_spikes(energy: Array, scored: Array, order: int) -> Array:
    """The share of each step's energy to keep: a jump leaves a spike, which is not noise."""
    reach = order + _NEIGHBOURS
    usual = weighted_mean(energy, scored)
    padded = jnp.pad(jnp.where(scored > 0, energy, usual), reach, mode="reflect")
    # The spike lasts for as long as the jump is among the lags, so those neighbours are skipped.
    shifts = [*range(_NEIGHBOURS), *range(2 * reach - _NEIGHBOURS + 1, 2 * reach + 1)]
    nearby = jnp.max(jnp.stack([padded[shift : shift + len(energy)] for shift in shifts]), axis=0)
    return jnp.minimum(_SPIKE_CAP * nearby / positive(energy), 1)


def _loudness(energy: Array, scored: Array, concentration: Array) -> Array:
    """How much noisier than average the noisiest stretch is, beyond two standard errors."""

    def windows(values: Array) -> Array:
        window = min(_LOUDNESS_WINDOW, len(values))
        return lax.reduce_window(values, 0.0, lax.add, (window,), (1,), "VALID")

    steps = jnp.maximum(windows(scored), 1)
    by_chance = weighted_mean(energy, scored) * (1 + 2 * jnp.sqrt(2 * concentration / steps))
    return jnp.maximum(jnp.max(windows(energy) / steps / positive(by_chance)), 1)
