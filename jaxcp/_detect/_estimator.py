"""The front door: `jaxcp.detect`."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxcp._detect._pieces import fit
from jaxcp._detect._result import Detection, Noise
from jaxcp._detect._samples import clean, observed
from jaxcp._detect._search import residual_noise, search
from jaxcp._series import prepare


def detect(y: Any, *, alpha: float = 0.05, weights: Any = None) -> Detection:
    """Find the changes in a series, with no tuning."""
    series = prepare(y, weights)
    w = jnp.ones_like(series.values) if series.weights is None else series.weights
    found = _detect(series.values, w, series.status, alpha)
    real = jnp.arange(series.n, dtype=jnp.int32) <= found.num_changes
    noise = Noise(
        series.to_user(found.noise.scale), found.noise.autocorrelation, found.noise.outliers
    )
    return Detection(
        found.changes,
        found.num_changes,
        found.status,
        series.n,
        series.levels_to_user(found.levels, real),
        series.to_user(found.sizes),
        found.intervals,
        noise,
        found.trend,
        series.to_user(found.slopes),
    ).with_index(series.index)


@eqx.filter_jit
def _detect(values, weights, status, alpha):
    n = len(values)
    data = clean(observed(values, weights))
    fixed = lax.stop_gradient(data)
    penalty = 1.0 - 2 * math.log(alpha)
    models = jnp.array([False, True]), jnp.array([penalty, penalty + 4], values.dtype)
    masks, scores = lax.map(lambda model: search(fixed, *model), models)
    sloped = scores[1] + penalty + 3 < scores[0]
    is_change = jnp.where(sloped, masks[1], masks[0]) & (status == 0)
    pieces = fit(data.samples, is_change, sloped)
    noise = residual_noise(fixed, is_change, sloped)
    count = jnp.sum(is_change, dtype=jnp.int32)
    changes = data.samples.rows.at[pieces.first[1:]].get(mode="fill", fill_value=n)
    sizes = jnp.where(changes < n, jnp.diff(pieces.means), 0)
    outliers = jnp.zeros(n, bool).at[data.samples.rows].set(data.is_outlier, mode="drop")
    return Detection(
        changes,
        count,
        jnp.asarray(status, jnp.int32),
        n,
        pieces.means,
        sizes,
        jnp.stack([changes, changes], 1),
        Noise(jnp.sqrt(noise.variance), noise.autocorrelation, outliers),
        sloped,
        pieces.slopes,
    )
