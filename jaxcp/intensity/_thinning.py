"""Random splits of a counting process."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcp._checks import static_int
from jaxcp.intensity._counts import prepare_counts
from jaxcp.segmentation import first_failure
from jaxcp.solvers._loops import scan, varying


def thin(key: PRNGKeyArray, counts: Any, num_folds: int = 10) -> Float[Array, "num_folds n"]:
    """Deal each event to one of `num_folds` folds at random, and return each fold's counts.

    The folds of Poisson counts are independent and Poisson. They add up to `counts`; a fractional
    part is shared equally. Traced bad input gives NaN.
    """
    data = prepare_counts(counts)
    folds = deal(key, data.values, static_int(num_folds, "num_folds", 2))
    return jnp.where(first_failure(*data.statuses) == 0, folds, jnp.nan)


@eqx.filter_jit
def deal(key: PRNGKeyArray, counts: Float[Array, " n"], num_folds: int) -> Array:
    counts = lax.stop_gradient(counts)
    whole = jnp.floor(counts)

    def take_share(left: Array, fold: Any) -> tuple[Array, Array]:
        key, folds_left = fold
        taken = jax.random.binomial(varying(key), left, 1 / folds_left, dtype=left.dtype)
        return left - taken, taken

    folds_left = jnp.arange(num_folds, 1, -1, dtype=counts.dtype)
    last, folds = scan(take_share, whole, (jax.random.split(key, num_folds - 1), folds_left))
    return jnp.concatenate([folds, last[None]]) + (counts - whole) / num_folds
