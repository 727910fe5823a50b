"""Order statistics without a sort, which is slow on XLA's CPU backend."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcp.solvers._loops import fori_loop


def kth_smallest(values: Float[Array, " n"], rank: Int[Array, ""]) -> Float[Array, ""]:
    """The value at this zero-based rank. None may be negative; infinity sorts last.

    Non-negative floats are ordered as their bit patterns, so the answer is found bit by bit.
    """
    width = jnp.finfo(values.dtype).bits
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), f"int{width}")

    def try_bit(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        known, bit = state
        below = jnp.sum(bits < known + bit, dtype=jnp.int32)
        return jnp.where(below <= rank, known + bit, known), bit >> 1

    start = jnp.zeros((), bits.dtype), jnp.asarray(1 << (width - 2), bits.dtype)
    return lax.bitcast_convert_type(fori_loop(0, width - 1, try_bit, start)[0], values.dtype)


def median(values: Float[Array, " n"], count: Int[Array, ""]) -> Float[Array, ""]:
    """The median of the `count` smallest values, none negative."""
    values = lax.stop_gradient(values)
    lower = kth_smallest(values, (count - 1) // 2)
    repeated = jnp.sum(values <= lower, dtype=jnp.int32) > count // 2
    following = jnp.min(jnp.where(values > lower, values, jnp.inf))
    return jnp.where(repeated, lower, (lower + following) / 2)
