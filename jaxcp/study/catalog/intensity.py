"""Poisson counts, and the two examples that stand for those of Alaya et al."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxcp import intensity, metrics, simulate
from jaxcp._checks import static_int
from jaxcp.simulate._poisson import PoissonSimulation
from jaxcp.study._plugin import Plugin

# Change times in [0, 1], and rates. The paper only draws its intensities, so these are ours.
EXAMPLES = {
    1: ([0.12, 0.3, 0.47, 0.66, 0.83], [2, 6, 3, 8, 4, 1]),
    2: (
        [0.06, 0.13, 0.18, 0.26, 0.31, 0.39, 0.44, 0.52, 0.57, 0.64, 0.71, 0.76, 0.83, 0.88, 0.95],
        [3, 6, 2, 5, 8, 4, 1, 3, 7, 5, 2, 6, 9, 4, 2, 5],
    ),
}


def alaya(
    key: PRNGKeyArray, replicates: int, *, example: int = 1, num_bins: int | None = None
) -> PoissonSimulation:
    """Replicates of a process on [0, 1], by default in the paper's `sqrt(replicates)` bins."""
    if example not in EXAMPLES:
        raise ValueError(f"example must be 1 or 2, not {example!r}")
    replicates = static_int(replicates, "replicates", 1)
    n = math.ceil(math.sqrt(replicates)) if num_bins is None else num_bins
    times, rates = EXAMPLES[example]
    return simulate.poisson_counts(key, n, n * np.array(times), rates, exposure=replicates / n)


def intensity_mise(result: Any, data: PoissonSimulation) -> Array:
    """The squared error against the intensity itself, changes inside bins included."""
    return metrics.mise(result, data) + data.binning_error


def _method(estimator: Callable[..., Any], *traced: str) -> Plugin:
    return Plugin(estimator, traced=("exposure", *traced))


GENERATORS = {
    "poisson_counts": Plugin(
        simulate.poisson_counts,
        traced=("levels", "exposure", "dispersion"),
        lists=("changes", "levels"),
    ),
    "alaya": alaya,
}

METHODS = {
    "intensity.fit": _method(intensity.fit, "scale"),
    "intensity.refit": _method(intensity.refit, "penalty", "dispersion"),
    "intensity.segment": _method(intensity.segment, "penalty", "dispersion"),
}

METRICS = {"intensity_mise": intensity_mise}
