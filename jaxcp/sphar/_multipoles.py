"""Moving between coefficients, with (l, m) at `l * l + l + m`, and multipoles l."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

# Sums over m are products with a 0/1 matrix. Taking the multipoles in groups keeps it small.
_GROUP = 16


def count_multipoles(width: int, name: str = "coefficients") -> int:
    """L, from the L * L coefficients of one time step."""
    root = math.isqrt(width)
    if root * root != width or width == 0:
        raise ValueError(
            f"{name} has {width} columns, which is not a square: multipoles 0 to L - 1 have L * L "
            f"real coefficients, such as {max(root, 1) ** 2} or {(max(root, 1) + 1) ** 2}. "
            "Convert maps with jaxcp.sphere.from_healpix or from_grid, and healpy's complex "
            "coefficients with from_alm"
        )
    return root


def sizes(multipoles: range) -> np.ndarray:
    """How many coefficients each multipole has."""
    return 2 * np.array(multipoles) + 1


def columns_of(multipoles: range) -> slice:
    return slice(multipoles.start**2, multipoles.stop**2)


def spread(values: Float[Array, "... L"], multipoles: range) -> Float[Array, "... width"]:
    """Each multipole's value at each of its coefficients."""
    return values[..., np.repeat(np.arange(len(multipoles), dtype=np.int32), sizes(multipoles))]


def sum_over_m(values: Float[Array, "... width"], multipoles: range) -> Float[Array, "... L"]:
    sums = []
    for first in range(0, len(multipoles), _GROUP):
        group = multipoles[first : first + _GROUP]
        part = values[..., group.start**2 - multipoles.start**2 :][..., : sizes(group).sum()]
        belongs = np.repeat(np.eye(len(group), dtype=values.dtype), sizes(group), axis=0)
        sums.append(jnp.matmul(part, belongs, precision=lax.Precision.HIGHEST))
    return jnp.concatenate(sums, axis=-1)
