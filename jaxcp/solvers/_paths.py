"""Two ways to run a solver: many small steps on a CPU, few wide ones on an accelerator."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxcp.solvers._loops import varying

Result = TypeVar("Result")

# Part of every `jit` cache key, so changing it traces again.
_chosen_path = jax.make_user_context("auto")

# What XLA's single-kernel emitter is known to handle. Anything else, such as a scatter, a sort or
# a LAPACK call, would fail to compile there, so its function runs as ordinary XLA code.
_NATIVE_PRIMITIVES = frozenset(
    """abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp
    closed_call clz concatenate cond convert_element_type copy custom_jvp_call div dynamic_slice
    dynamic_update_slice eq exp floor gather ge gt integer_pow iota is_finite jit le log log1p lt
    max min mul ne neg not or pad population_count pvary reduce_and reduce_max reduce_min reduce_or
    reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign slice split sqrt square squeeze stack stop_gradient sub transpose
    unstack while xor""".split()  # noqa: SIM905
)


@contextlib.contextmanager
def use_path(path: Literal["auto", "cpu", "gpu"]) -> Iterator[None]:
    """Run every solver's CPU or GPU code on whatever device is present; "auto" follows it."""
    if path not in ("auto", "cpu", "gpu"):
        raise ValueError(f"path must be 'auto', 'cpu' or 'gpu', not {path!r}")
    with _chosen_path(path):
        yield


def by_platform(*args: Any, cpu: Callable[..., Result], gpu: Callable[..., Result]) -> Result:
    """Call the form that suits the device that the program is compiled for."""
    if _chosen_path.value != "auto":
        return (cpu if _chosen_path.value == "cpu" else gpu)(*args)
    return lax.platform_dependent(
        cpu=lambda: varying(cpu(*args)), default=lambda: varying(gpu(*args))
    )


def one_at_a_time(function: Callable[..., Result]) -> Callable[..., Result]:
    """Make `vmap` loop over problems, so that each takes only its own branches and steps.

    Traced values must be arguments, not closed over. No gradient passes through.
    """

    @functools.wraps(function)
    def looped(*args: Any) -> Result:
        arrays, static = eqx.partition(args, eqx.is_array)
        call = jax.custom_batching.sequential_vmap(
            lambda arrays: function(*eqx.combine(arrays, static))
        )
        return call(lax.stop_gradient(arrays))

    return looped


def native(
    function: Callable[..., Result], otherwise: Callable[..., Result] | None = None
) -> Callable[..., Result]:
    """Ask XLA's CPU backend to compile a function, loops and all, into one machine-code kernel.

    XLA otherwise dispatches each operation of a loop separately, at about a microsecond a step,
    unless the loop touches under 1 KiB. The request is the attribute that XLA itself puts on such
    small loops. It affects speed alone: a backend that ignores it gives the same answer.

    If the function holds an operation that no such kernel can, `otherwise` runs in its place, or
    by default the function itself as ordinary XLA code.
    """

    @functools.wraps(function)
    def kernel(*args: Any) -> Result:
        arrays, static = eqx.partition(args, eqx.is_array)
        compiled = jax.jit(lambda arrays: function(*eqx.combine(arrays, static)))
        if not _fits_one_kernel(compiled.trace(arrays).jaxpr.jaxpr):
            return compiled(arrays) if otherwise is None else otherwise(*args)
        return set_xla_metadata(compiled(arrays), xla_cpu_small_call="true", inlineable="false")

    return one_at_a_time(kernel)


def _fits_one_kernel(jaxpr: Any) -> bool:
    return all(
        equation.primitive.name in _NATIVE_PRIMITIVES
        and all(_fits_one_kernel(inner) for inner in core.jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )
