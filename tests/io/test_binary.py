import datetime
import decimal
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

VALUES, DAYS = [1.125, None, 2.25], ["2020-01-01", "2020-01-02", "2020-01-03"]
FRAME = pd.DataFrame({"flow": VALUES}, pd.to_datetime(DAYS))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def npy(array):
    np.save(content := io.BytesIO(), array)
    return content.getvalue()


def test_a_sheet_with_a_title_a_margin_and_a_total(series_of):
    days = map(datetime.datetime.fromisoformat, DAYS)
    rows = [[None, day, value] for day, value in zip(days, VALUES, strict=True)]
    data = [["Gauge 7"], [], [None, "Day", "Flow"], *rows, [None, "Total", 3.375]]
    content = workbook(About=[["Measured daily"]], Data=data)
    assert series_of(content) == (VALUES, DAYS)
    assert series_of(content, decimal="comma") == (VALUES, DAYS)


def test_two_sheets_of_data_need_a_choice(series_of):
    content = workbook(North=[[1], [7], [2]], South=[[4], [9], [3]])
    with pytest.raises(ValueError, match=r"'North', 'South'.*--sheet"):
        series_of(content)
    assert series_of(content, sheet="south")[0] == series_of(content, sheet="2")[0] == [4, 9, 3]
    with pytest.raises(ValueError, match="no sheet 'West'"):
        series_of(content, sheet="West")


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME[::-1],
        FRAME.astype("Float32"),
        FRAME.to_period("D"),
        FRAME.reset_index(names="when").astype({"when": str}).astype({"when": "category"}),
        FRAME.set_axis(FRAME.index.date),
        FRAME.assign(flow=[v and decimal.Decimal(v) for v in VALUES], tags=[[1], [], [2]]),
    ],
)
def test_parquet_keeps_its_index_and_types(frame, series_of):
    assert series_of(frame.to_parquet()) == (VALUES, DAYS)


def test_parquet_keeps_a_range_of_years(series_of):
    frame = FRAME.set_axis(pd.RangeIndex(1871, 1874, name="year"))
    assert series_of(frame.to_parquet()) == (VALUES, ["1871", "1872", "1873"])


@pytest.mark.parametrize("shape", [(3,), (3, 1), (1, 3)])
@pytest.mark.parametrize("kind", ["<f8", ">f4", "f2"])
def test_npy_vectors(shape, kind, series_of):
    assert series_of(gzip.compress(npy(np.array(VALUES, kind).reshape(shape)))) == (VALUES, None)


def test_npy_tables(series_of):
    assert series_of(npy([[10, 5], [20, 1], [30, 9]])) == ([5, 1, 9], ["10", "20", "30"])
    records = np.array(list(zip(DAYS, VALUES, strict=True)), [("d", "M8[D]"), ("flow", float)])
    assert series_of(npy(records)) == (VALUES, DAYS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy(np.array([1, None])), "pickled"),
        (npy(np.ones((2, 2, 2))), r"\(2, 2, 2\)"),
        (npy(np.ones(3, complex)), "must be real"),
        (npy(np.ones(0)), "no rows"),
        (npy(np.ones(30))[:-8], "cut short"),
        (FRAME.to_parquet()[:-20], "Parquet"),
        (workbook(Data=[[1]])[:-40], "damaged"),
        (workbook(Data=[]), "no rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "file",
)
def test_a_bad_file_is_refused_with_its_cause(content, message, table_of):
    with pytest.raises(ValueError, match=message):
        table_of(content)
