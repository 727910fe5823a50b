"""`--model mean`: steps in the level of a series."""

from typing import Any

import numpy as np

import jaxcp
from jaxcp.cli.models import TABLE_FLAGS, Report, Request, Series, fit_in_batches, read_series

FLAGS = TABLE_FLAGS | {"column", "by", "time", "file_order", "alpha", "penalty", "min_size"}


def run(request: Request) -> list[Report]:
    """Fit every series that the request names."""
    series = read_series(request)

    def fit(y: Any, weights: Any) -> Any:
        return jaxcp.mean.multiscale(y, weights=weights, **request.given("min_size"))

    problems = [(np.nan_to_num(one.values), np.isfinite(one.values)) for one in series]
    return list(map(_report, series, fit_in_batches(fit, problems)))


def _report(series: Series, result: Any) -> Report:
    changes = result.tolist()
    levels = result.levels[: len(changes) + 1]
    return Report(
        name=series.name,
        group=series.group,
        n=len(series.values),
        changes=changes,
        index=series.index,
        per_change={"size": np.diff(levels)},
        per_segment={"level": levels},
        missing=series.missing,
        draw=lambda figure: figure.subplots().plot(series.values),
    )
