"""`sphar.fit` beside a vectorised NumPy dynamic programme over the same prefix sums."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from harness import compare, job, main

import jaxcp
from jaxcp import simulate, sphar

MIN_SIZE, PENALTY = 5, 100.0
FIELDS, PEER_FIELDS = 256, 32


def numpy_search(a: np.ndarray, lasso: float) -> list[int]:
    """Order 1: one step for each end, vectorised over the starts and the multipoles."""
    n, ell = len(a), np.arange(round(a.shape[1] ** 0.5))
    products = np.add.reduceat([a[:-1] ** 2, a[:-1] * a[1:], a[1:] ** 2], ell**2, axis=2)
    sums = np.pad(np.cumsum(products, axis=1), [(0, 0), (1, 0), (0, 0)])
    thresholds = lasso / 2 * np.sqrt(np.outer(np.arange(n), 2 * ell + 1))
    best, last = np.r_[0, np.full(n, np.inf)], np.zeros(n + 1, int)
    for end in range(MIN_SIZE, n + 1):
        starts = end - MIN_SIZE + 1
        xx, xy, yy = sums[:, end - 1 : end] - sums[:, :starts]
        if lasso:
            threshold = thresholds[MIN_SIZE - 1 : end][::-1]
            losses = yy - np.maximum(xy**2 - threshold**2, 0) / xx
        else:
            losses = yy - xy**2 / xx
        totals = best[:starts] + losses.sum(axis=1)
        last[end] = totals.argmin()
        best[end] = totals[last[end]] + PENALTY
    changes = [last[n]]
    while changes[0]:
        changes.insert(0, last[changes[0]])
    return changes[1:]


def same_changes(ours: Any, theirs: list[list[int]]) -> str:
    changes = ours.changes if isinstance(ours, sphar.SpharFit) else ours
    for row, expected in zip(np.asarray(changes), theirs, strict=False):
        np.testing.assert_array_equal(row[row < 200], expected)
    return f"{len(theirs)} of {len(theirs)}"


def table_1_rows(dtype: str) -> Iterator[str]:
    keys = jax.random.split(jax.random.key(0), FIELDS)
    fields = jax.jit(jax.vmap(lambda key: simulate.sphar_scenario(key).y))(keys)
    on_host = np.asarray(fields[:PEER_FIELDS], np.float64)

    def row(label: str, fit: Any, lasso: float = 0.0, check: Any = same_changes) -> str:
        batched = jaxcp.batch(fit)
        return compare(
            f"SPHAR(1), n = 200, L = 10, {dtype}, {label}",
            lambda: batched(fields),
            "NumPy, changes only",
            lambda: [numpy_search(a, lasso) for a in on_host],
            check,
            problems=FIELDS,
            peer_problems=PEER_FIELDS,
        )

    yield row("changes", lambda a: sphar.fit(a, penalty=PENALTY).changes)
    yield row("changes, λ = 1", lambda a: sphar.fit(a, penalty=PENALTY, lasso=1.0).changes, 1.0)
    yield row("every estimate", lambda a: sphar.fit(a, penalty=PENALTY))


@job()
def table_1() -> Iterator[str]:
    yield from table_1_rows("float64")


@job(x64=False)
def table_1_float32() -> Iterator[str]:
    yield from table_1_rows("float32")


@job()
def large() -> Iterator[str]:
    phi = np.broadcast_to(np.array([[0.3, 0.2, -0.2], [0.4, 0.1, -0.2]])[:, None], (2, 64, 3))
    field = simulate.sphar(jax.random.key(0), 2000, [1000], phi).y
    yield compare("SPHAR(3), n = 2000, L = 64, default penalty", lambda: sphar.fit(field, order=3))


if __name__ == "__main__":
    main()
