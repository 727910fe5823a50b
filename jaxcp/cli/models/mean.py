"""`--model mean`: steps in the level of a series."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import jaxcp
from jaxcp.cli.models import TABLE_FLAGS, NamedSeries, Report, Request, fit_in_batches, read_series

FLAGS = TABLE_FLAGS | {"column", "by", "time", "file_order", "alpha", "penalty", "min_size"}

_TREND = (
    "the data look like a trend and not like steps: each segment is a line, "
    "and its level is that line's value in the middle"
)


def run(request: Request) -> list[Report]:
    """Fit every series that the request names."""
    _check_flags(request)
    series = read_series(request)
    longest = max(np.isfinite(one.values).sum() for one in series)
    if request.min_size is not None and request.min_size > longest:
        raise ValueError(f"--min-size is {request.min_size}, but there are only {longest} samples")
    problems = [(np.nan_to_num(one.values), np.isfinite(one.values)) for one in series]
    results = fit_in_batches(_estimator(**request.given("alpha", "penalty", "min_size")), problems)
    return [_report(one, result, request) for one, result in zip(series, results, strict=True)]


def _check_flags(request: Request) -> None:
    if request.min_size is not None and request.penalty is None:
        raise ValueError("--min-size needs --penalty; the default search sets its own limits")
    if request.alpha is not None and request.penalty is not None:
        raise ValueError("--alpha and --penalty both set how readily a change is found; give one")
    if request.alpha is not None and not 0 < request.alpha < 1:
        raise ValueError(f"--alpha is a probability between 0 and 1, not {request.alpha:g}")


@functools.cache
def _estimator(**settings: float) -> Callable[..., Any]:
    """`jaxcp.detect`, or least squares if the user has a penalty of their own."""
    fit: Any = jaxcp.mean.penalized if "penalty" in settings else jaxcp.detect
    return lambda y, weights: fit(y, weights=weights, **settings)


def _report(series: NamedSeries, result: Any, request: Request) -> Report:
    n, count = len(series.values), int(result.num_changes)
    changes, levels = result.changes[:count].tolist(), result.levels[: count + 1]
    report = Report(
        name=series.name,
        group=series.group,
        n=n,
        changes=changes,
        index=series.index,
        per_change={"size": np.diff(levels)},
        per_segment={"level": levels},
        details=request.given("penalty", "min_size"),
        missing=series.missing,
        draw=functools.partial(_draw, series, result),
    )
    if len(series.missing) == n or result.status:
        reason = "Every value is missing." if len(series.missing) == n else result.message
        return dataclasses.replace(report, failure=reason)
    if request.penalty is not None:
        return report
    slopes = {"slope": result.slopes[: count + 1]} if result.trend else {}
    noise = {
        "scale": result.noise.scale,
        "autocorrelation": result.noise.autocorrelation,
        "outliers": np.flatnonzero(result.noise.outliers[:n]),
    }
    return dataclasses.replace(
        report,
        per_change={"size": result.sizes[:count], "interval": result.intervals[:count]},
        per_segment={"level": levels, **slopes},
        details={"noise": noise, "trend": result.trend},
        notes=[_TREND] if result.trend else [],
    )


def _draw(series: NamedSeries, result: Any, figure: Any) -> None:
    n = len(series.values)
    unpadded = {"n": n, "changes": np.minimum(result.changes, n)}
    if hasattr(result, "noise"):
        unpadded["noise"] = dataclasses.replace(result.noise, outliers=result.noise.outliers[:n])
    labelled = series.values if series.index is None else pd.Series(series.values, series.index)
    ax = jaxcp.plot.series(labelled, dataclasses.replace(result, **unpadded), figure.subplots())
    ax.set_ylabel(series.name, parse_math=False)
