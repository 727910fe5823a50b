"""Changes in high-dimensional regression, against loops of scikit-learn and celer, and fastcpd."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import celer
import fastcpd
import jax
import jax.numpy as jnp
import numpy as np
from harness import best_time, compare, job, main
from sklearn import linear_model

from jaxcp import metrics, regression, simulate

Cost = Callable[[int, int], float]

_FASTCPD_PROBLEMS = 3


def paper_settings(n: int) -> dict[str, Any]:
    lasso = math.sqrt(math.log(2 * n) / (n / 4))
    return {"lasso": lasso, "penalty": lasso / 4, "min_size": n // 4}


def draw(n: int, seed: int = 0, p: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    data = simulate.regression(jax.random.key(seed), n, p, num_changes=2)
    return np.asarray(data.x), np.asarray(data.y)


def peer_cost(library: str, x: np.ndarray, y: np.ndarray, lasso: float) -> Cost:
    """Warm-started, at the library's default tolerance, and with scikit-learn's checks off."""
    estimator = celer.Lasso if library == "celer" else linear_model.Lasso
    model = estimator(fit_intercept=False, warm_start=True)
    options = {} if library == "celer" else {"check_input": False}
    columns = np.asfortranarray(x)

    @functools.cache
    def cost(start: int, end: int) -> float:
        rows = np.asfortranarray(columns[start:end])
        model.alpha = lasso / (2 * math.sqrt((end - start) / len(y)))
        model.fit(rows, y[start:end].copy(), **options)
        return float(np.sum((y[start:end] - rows @ model.coef_) ** 2)) / len(y)

    return cost


def exact_search(cost: Cost, n: int, penalty: float, min_size: int) -> list[int]:
    best: dict[int, tuple[float, list[int]]] = {0: (0.0, [])}
    for end in [*range(min_size, n - min_size + 1), n]:
        best[end] = min(
            (value + cost(start, end) + penalty, [*changes, end])
            for start, (value, changes) in best.items()
            if end - start >= min_size
        )
    return best[n][1][:-1]


def binary_segmentation(cost: Cost, n: int, penalty: float, min_size: int) -> list[int]:
    def split(start: int, end: int) -> list[int]:
        cuts = range(start + min_size, end - min_size + 1)
        # One side after the other, so that each warm start comes from a neighbour.
        totals = np.add([cost(start, cut) for cut in cuts], [cost(cut, end) for cut in cuts])
        if not cuts or totals.min() + penalty >= cost(start, end):
            return []
        cut = cuts[totals.argmin()]
        return [*split(start, cut), cut, *split(cut, end)]

    return split(0, n)


def same_changes(ours: regression.RegressionFit, theirs: list[int]) -> str:
    if ours.tolist() != theirs:
        raise AssertionError(f"{ours.tolist()} against {theirs}")
    return "same changes"


@job()
def searches() -> Iterator[str]:
    (x, y), settings = draw(200), paper_settings(200)

    def loop(library: str, search: Callable[..., list[int]]) -> list[int]:
        cost = peer_cost(library, x, y, settings["lasso"])
        return search(cost, len(y), settings["penalty"], settings["min_size"])

    ways = [("dp", "exact", exact_search), ("binseg", "binary segmentation", binary_segmentation)]
    for (name, label, search), library in itertools.product(ways, ["scikit-learn", "celer"]):
        yield compare(
            f"regression, {label}, n = 200, p = 400",
            functools.partial(regression.fit, x, y, search=name, **settings),
            f"{library} loop",
            functools.partial(loop, library, search),
            same_changes,
        )


@job()
def large() -> Iterator[str]:
    yield compare(
        "regression, binary segmentation, n = 2000, p = 4000",
        functools.partial(regression.fit, *draw(2000), search="binseg", **paper_settings(2000)),
    )


@job()
def defaults() -> Iterator[str]:
    """Each library with no tuning, on the three-segment model. fastcpd is too slow at p = 400."""
    problems, truth = [draw(200, seed, p=40) for seed in range(10)], np.array([60, 140])

    def accuracy(found: list[list[int]]) -> str:
        right = sum(len(changes) == len(truth) for changes in found)
        distances = [metrics.hausdorff(np.array(c, int), truth, n=200) for c in found]
        return f"right count in {right} of {len(found)}, median Hausdorff {np.median(distances):g}"

    def theirs(x: np.ndarray, y: np.ndarray) -> list[int]:
        return list(fastcpd.segmentation.detect_lasso(np.column_stack([y, x]), cp_only=True).cp_set)

    yield compare(
        "regression, exact, defaults, n = 200, p = 40",
        lambda: [regression.fit(x, y).tolist() for x, y in problems],
        "fastcpd Lasso",
        lambda: [theirs(x, y) for x, y in problems[:_FASTCPD_PROBLEMS]],
        lambda ours, peer: f"ours: {accuracy(ours)}; peer's: {accuracy(peer)}",
        problems=len(problems),
        peer_problems=_FASTCPD_PROBLEMS,
    )


@job()
def gradient() -> Iterator[str]:
    (x, y), settings = draw(200), paper_settings(200)

    def total(x: Any, y: Any, lasso: Any) -> Any:
        table = regression.segment_cost(x, y, lasso, settings["min_size"]).table
        return jnp.sum(jnp.where(jnp.isfinite(table), table, 0))

    value, both = jax.jit(total), jax.jit(jax.value_and_grad(total, (0, 1, 2)))
    best_time(lambda: value(x, y, settings["lasso"]), repeats=1)
    yield compare(
        "regression costs with their gradient in x, y and λ, n = 200, p = 400",
        lambda: both(x, y, settings["lasso"]),
        "the costs alone",
        lambda: value(x, y, settings["lasso"]),
        lambda ours, alone: f"values differ by {abs(ours[0] - alone):.0e}",
    )


if __name__ == "__main__":
    main()
