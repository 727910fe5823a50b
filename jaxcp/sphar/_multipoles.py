"""Moving between coefficients, with (l, m) at `l * l + l + m`, and multipoles l."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

# Both directions are products with a 0/1 matrix, which XLA runs faster than a gather or a scatter.
# Taking the multipoles in groups keeps that matrix small.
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
    parts = [
        jnp.matmul(values[..., rows], belongs.T, precision=lax.Precision.HIGHEST)
        for rows, _, belongs in _groups(multipoles, values.dtype)
    ]
    return jnp.concatenate(parts, axis=-1)


def sum_over_m(values: Float[Array, "... width"], multipoles: range) -> Float[Array, "... L"]:
    parts = [
        jnp.matmul(values[..., columns], belongs, precision=lax.Precision.HIGHEST)
        for _, columns, belongs in _groups(multipoles, values.dtype)
    ]
    return jnp.concatenate(parts, axis=-1)


def _groups(multipoles: range, dtype: np.dtype) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Each group's places among multipoles and among coefficients, and which belongs to which."""
    for first in range(0, len(multipoles), _GROUP):
        group = multipoles[first : first + _GROUP]
        columns = slice(*(edge**2 - multipoles.start**2 for edge in (group.start, group.stop)))
        belongs = np.repeat(np.eye(len(group), dtype=dtype), sizes(group), axis=0)
        yield slice(first, first + _GROUP), columns, belongs
