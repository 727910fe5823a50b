"""The series that a request names, and their way through `jaxcp.batch`."""

import collections
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.cli._request import Request

_MAX_SERIES = 1_000_000
_SHORTEST_BUCKET = 64


@dataclasses.dataclass(frozen=True)
class Series:
    """One column of one group, in time order.

    Attributes:
        name: The column.
        group: The values of the `--by` columns.
        values: Float64, with NaN for a missing sample.
        index: The time labels, if the table has any.
        rows: Each sample's row, so `table.numbers(other)[rows]` lines up with `values`.
    """

    name: str
    group: Mapping[str, str]
    values: np.ndarray
    index: pd.Index | None
    rows: np.ndarray

    @property
    def missing(self) -> np.ndarray:
        """The indices of the missing samples."""
        return np.flatnonzero(np.isnan(self.values))


def read_series(request: Request) -> list[Series]:
    """One series for each group of `--by` and each `--column`, in that order."""
    table = request.table
    taken = [*request.by, *filter(None, [request.time, request.exposure])]
    names = [table.find(name) for name in request.column] or [table.data_column(exclude=taken)]
    columns = {name: table.numbers(name) for name in names}
    groups = table.groups(request.by)
    if len(groups) * len(columns) > _MAX_SERIES:
        raise ValueError(
            f"--by makes {len(groups) * len(columns):,} series, and the limit is {_MAX_SERIES:,}"
        )
    ordered = table.in_time_order(
        [rows for _, rows in groups],
        time=request.time,
        exclude=[*names, *request.by, *filter(None, [request.exposure])],
        sort=not request.file_order,
    )
    return [
        Series(name, group, values[rows], index, rows)
        for (group, _), (rows, index) in zip(groups, ordered, strict=True)
        for name, values in columns.items()
    ]


def fit_in_batches(fit: Callable[..., Any], problems: Sequence[Sequence[np.ndarray]]) -> list[Any]:
    """`fit(*arrays)` for each problem, with one compilation for each bucket of lengths.

    A problem's arrays are padded with zeros at the end, so one of them must be a weight or an
    exposure. A result's `n` is the padded length, and its fields are NumPy arrays.
    """
    import jax

    import jaxcp

    buckets = collections.defaultdict(list)
    for number, arrays in enumerate(problems):
        buckets[_bucket(len(arrays[0]))].append(number)
    results: list[Any] = [None] * len(problems)
    fit_all = jaxcp.batch(fit)
    for numbers in buckets.values():
        length = max(len(problems[number][0]) for number in numbers)
        stacked = np.zeros((len(problems[0]), len(numbers), length))
        for position, number in enumerate(numbers):
            stacked[:, position, : len(problems[number][0])] = problems[number]
        leaves, structure = jax.tree.flatten(jax.device_get(fit_all(*stacked)))
        for position, number in enumerate(numbers):
            results[number] = structure.unflatten([leaf[position] for leaf in leaves])
    return results


def _bucket(length: int) -> int:
    """Lengths within a factor of four share a bucket: padding costs less than compiling."""
    return ((max(length, _SHORTEST_BUCKET) - 1).bit_length() + 1) // 2
