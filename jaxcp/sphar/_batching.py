"""How a batch of fields is run."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxcp.solvers._paths import by_platform

Result = TypeVar("Result")


def field_by_field(function: Callable[..., Result]) -> Callable[..., Result]:
    """Make `vmap` a loop on a CPU, where one field's many temporaries then stay in the cache.

    Unlike `one_at_a_time` it passes gradients, which are batched in the ordinary way.
    """

    @functools.wraps(function)
    def wrapped(*args: Any) -> Result:
        arrays, static = eqx.partition(args, eqx.is_array)
        plain = jax.jit(lambda arrays: function(*eqx.combine(arrays, static)))
        looped = jax.custom_batching.custom_vmap(plain)

        @looped.def_vmap
        def batched(_: int, is_batched: Any, arrays: Any) -> tuple[Result, Any]:
            varied, shared = eqx.partition(arrays, is_batched[0])

            def one(varied: Any) -> Result:
                return plain(eqx.combine(varied, shared))

            result = by_platform(varied, cpu=functools.partial(jax.lax.map, one), gpu=jax.vmap(one))
            return result, jax.tree.map(lambda _: True, result)

        differentiable = jax.custom_jvp(lambda arrays: looped(arrays))
        differentiable.defjvp(functools.partial(jax.jvp, plain))
        return differentiable(arrays)

    return wrapped
