"""The price of a gradient: value and gradient, with the value alone in the peer's place.

A speed-up of 0.25x therefore means that the two together take four times as long as the value.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import compare, job, main

from jaxcp import simulate, tune, tv

KEY = jax.random.key(0)


def row(label: str, value: Callable[..., Any], *arguments: Any) -> str:
    """Times the gradient in every argument, the data included."""
    arguments = tuple(map(jnp.asarray, arguments))
    both = jax.jit(jax.value_and_grad(value, tuple(range(len(arguments)))))
    alone = jax.jit(value).lower(*arguments).compile()

    def agree(ours: Any, theirs: Any) -> str:
        np.testing.assert_allclose(ours[0], theirs, rtol=1e-4)
        if not all(np.isfinite(slope).all() for slope in ours[1]):
            raise AssertionError(f"{label}: the gradient is not finite")
        return "same value"

    return compare(label, lambda: both(*arguments), "value alone", lambda: alone(*arguments), agree)


def mean_rows(dtype: str) -> Iterator[str]:
    data = simulate.steps(KEY, 1000, num_changes=10)

    def search(y: Any, penalty: Any) -> tune.SoftPartition:
        return tune.soft_penalized(y, penalty, temperature=2.0)

    label = f"`soft_penalized`, n = 1000, {dtype}"
    yield row(f"{label}: objective", lambda *x: search(*x).objective, data.y, 14.0)
    yield row(
        f"{label}: error of the averaged fit",
        lambda *x: jnp.mean((search(*x).fitted - data.signal) ** 2),
        data.y,
        14.0,
    )


@job(x64=False)
def mean_float32() -> Iterator[str]:
    yield from mean_rows("float32")


@job()
def mean_float64() -> Iterator[str]:
    yield from mean_rows("float64")


@job()
def other_models() -> Iterator[str]:
    data = simulate.steps(KEY, 1000, num_changes=10)
    yield row(
        "`soft_multiscale`, n = 1000: objective",
        lambda y, L, q: tune.soft_multiscale(y, sigma=1.0, L=L, q=q, temperature=2.0).objective,
        data.y,
        1.125,
        8.0,
    )
    yield row(
        "`soft_poisson`, n = 1000: objective",
        lambda counts, penalty: tune.soft_poisson(counts, penalty, temperature=2.0).objective,
        simulate.poisson_counts(KEY, 1000, [300, 600], [4, 6, 3]).y.astype(float),
        14.0,
    )
    yield row(
        "`soft_sphar`, n = 200, L = 10: objective",
        lambda field, lasso, penalty: (
            tune.soft_sphar(field, lasso=lasso, penalty=penalty, temperature=2.0).objective
        ),
        simulate.sphar_scenario(KEY).y,
        np.full(10, 0.1),
        100.0,
    )


@job()
def total_variation() -> Iterator[str]:
    long = simulate.blocks(KEY, 100_000, sigma=0.5)
    yield row(
        "`tv.denoise`, n = 100,000: error",
        lambda y, weight: jnp.mean((tv.denoise(y, weight) - long.signal) ** 2),
        long.y,
        20.0,
    )


@job()
def regression() -> Iterator[str]:
    sample = simulate.regression(KEY, 100, p=200)
    yield row(
        "`soft_regression`, n = 100, p = 200: objective",
        lambda x, y, lasso, penalty: (
            tune.soft_regression(
                x, y, lasso=lasso, penalty=penalty, temperature=0.02, min_size=25
            ).objective
        ),
        sample.x,
        sample.y,
        0.4,
        0.1,
    )


if __name__ == "__main__":
    main()
