import bz2
import codecs
import csv
import gzip
import io
import lzma
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcp.io import _limits, read_table

BODY = "2001,1120.5\n2002,963\n2003,-7.25\n2004,1210\n"
CLEAN = "year,débit\n" + BODY
VALUES, YEARS = [1120.5, 963, -7.25, 1210], ["2001", "2002", "2003", "2004"]


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


SAME_TABLE = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(data=CLEAN),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "markdown": "|year|débit|\n|---|--:|\n"
    + "".join(f"|{r}|\n" for r in BODY.split()).replace(",", "|"),
    "whole lines quoted": "".join(f'"{line}"\n' for line in CLEAN.split()),
    "a year for a title": "2024\n" + CLEAN,
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "title": "Flow at Aswan, 2001 to 2004\n\n" + CLEAN,
    "title with a date": "Flow\n2024-05-01\n" + CLEAN,
    "preamble": "Station,1234\nUnit,m3\n,\n" + CLEAN,
    "long preamble": "# a remark, of many\n" * 400 + CLEAN,
    "comments": "# exported\n" + CLEAN.replace("2003", "# gauge moved\n2003"),
    "savetxt": "# year débit\n" + BODY.replace(",", " "),
    "units": CLEAN.replace("débit\n", "débit\na,m3/s\n"),
    "dashes for units": CLEAN.replace("débit\n", "débit\n-,-\n"),
    "blank rows": CLEAN.replace("2003", "\n,\n2003") + "\n\n",
    "joined files": CLEAN.replace("2003", "year,débit\n2003"),
    "total and source": CLEAN + "Total,3286.25\n\nSource: the river authority\n",
    "newest first": "year,débit\n" + "\n".join(reversed(BODY.split())),
    "shuffled": "year,débit\n" + "\n".join(BODY.split()[i] for i in (2, 0, 3, 1)),
    "pandas index": ",year,débit\n" + "".join(f"{i},{r}\n" for i, r in enumerate(BODY.split())),
    "R row names": '"year" "débit"\n'
    + "".join(f'"{i}" {r}\n' for i, r in enumerate(BODY.split(), 1)).replace(",", " "),
}


@pytest.mark.parametrize("name", SAME_TABLE)
def test_a_table_as_people_save_it_reads_like_the_clean_one(name, series_of, table_of):
    assert series_of(SAME_TABLE[name]) == (VALUES, YEARS)
    assert table_of(SAME_TABLE[name]).find("DÉBIT") == "débit"


@pytest.mark.parametrize("above", ["", "Flow at the dam\n"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_without_a_header_no_row_is_lost(above, delimiter, series_of):
    assert series_of(above + BODY.replace(",", delimiter)) == (VALUES, YEARS)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1.5\n2\n-3e2\n", [1.5, 2, -300]),
        ("7\n", [7]),
        ("1\n2\n3\n4\n", [1, 2, 3, 4]),
        ("0 0 5.5 5\n", [0, 0, 5.5, 5]),
        ("0,0,5.5,5", [0, 0, 5.5, 5]),
        ("flow\n1,5\n2,25\n", [1.5, 2.25]),
        ("1,5\n2\n7,25\n", [1.5, 2, 7.25]),
        ("flow\n1 120\n2 130\n", [1120, 2130]),
        ("NA\n1\n?\n#N/A\n4\n", [None, 1, None, None, 4]),
        ("flow\n#DIV/0!\n1\n4\n", [None, 1, 4]),
        ('flow\n1\n""\n\n4\n', [1, None, 4]),
        ("A title\nflow\n1\n4\n", [1, 4]),
    ],
)
def test_a_single_column(text, values, series_of):
    assert series_of(text) == (values, None)


def test_a_blank_line_in_one_column_is_reported_and_can_count_as_missing(table_of, series_of):
    assert "--missing ''" in table_of("1\n\n4\n\n").notes[0]
    assert series_of("1\n\n4\n\n", missing=[""])[0] == [1, None, 4]


@pytest.mark.parametrize("index", [True, False])
def test_the_numbered_header_of_pandas_is_not_a_sample(index, series_of):
    values = np.random.default_rng(0).normal(size=20).tolist()
    assert series_of(pd.Series(values).to_csv(index=index))[0] == values


@pytest.mark.parametrize("header", ["", "time,value\n"])
def test_a_short_row_does_not_turn_the_delimiter_into_a_decimal_comma(header, series_of):
    assert series_of(header + "1,5\n2\n3,7\n4,1\n")[0] == [5, None, 7, 1]


def test_a_value_after_a_clock_time_is_no_fraction_of_a_second(series_of):
    assert series_of("2020-01-01 10:00:00,5\n2020-01-01 11:00:00,1\n")[0] == [5, 1]


def test_a_series_may_begin_with_a_long_gap(series_of):
    assert series_of("NA\n" * 400 + "1\n5\n")[0] == [None] * 400 + [1, 5]


def test_a_space_in_a_label_is_no_delimiter(series_of):
    labels = ["Week 1", "Week 2", "Week 3"]
    assert series_of("week,v\nWeek 1,23\nWeek 2,5\nWeek 3,71\n") == ([23, 5, 71], labels)
    assert series_of("1 2,5\n2 0,5\n3 7,25\n") == ([2.5, 0.5, 7.25], ["1", "2", "3"])


def test_a_series_named_total_is_not_a_footer(table_of):
    assert len(table_of("site,v\na,1\na,4\nTotal,2\nTotal,9\n")) == 4


def test_settings_override_what_is_found(table_of):
    table = table_of("junk\nsite:2020\nМосква:1\n".encode("cp1251"), encoding="cp1251",
                     delimiter=":", header=True, skip_rows=1)  # fmt: skip
    assert table.names == ["site", "2020"]
    assert table.text("site").tolist() == ["Москва"]
    assert table.place(0) == "line 3"


def test_groups_in_another_script_need_the_encoding(table_of):
    table = table_of("site,v\nМосква,1\nМосква,7\n".encode("cp1251"))
    assert table.numbers("v").tolist() == [1, 7]
    with pytest.raises(ValueError, match=r"line 2.*--encoding"):
        table.groups(["site"])


def test_one_stray_byte_does_not_garble_the_rest(table_of):
    table = table_of("site,v\nZürich,1\n".encode() + "Zürich,2\n".encode("cp1252"))
    assert table.text("site").tolist() == ["Zürich", "Zürich"]
    assert "--encoding" in table.notes[0]


@pytest.mark.parametrize("oddity", ["", "\n", '7,1,"two\nlines"\n', "7,1\n"])
def test_lines_are_counted_past_the_head_on_the_fast_and_the_slow_path(oddity, table_of):
    text = "a,b,c\n" + "7,1,x\n" * 500 + oddity + "7,oops,x\n" + "7,1,x\n" * 9
    with pytest.raises(ValueError, match=f"line {502 + oddity.count(chr(10))}: .*'oops'"):
        table_of(text).numbers("b")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("year,flow\n", "no rows"),
        ("year,flow\n2001,\n2002,NA\n", "'flow' is missing"),
        ("year,flow\n2001,1,120\n2002,963\n2003,4\n", "line 2 has 3 cells but the header has 2"),
        ('year,flow\n2001,5\n2002,"6\n2003,7\n', "line 3 opens a quote"),
        ("year,flow\nabout 2001,5\n2002,6\n2003,4\n2004,1\n", "line 2.*about 2001"),
        ("2001,oops\n2002,6\n2003,4\n2004,9\n", "line 1.*oops"),
        ("value\noops\n6\n4\n9\n", "line 2.*oops"),
        ("<0.5\n6\n4\n9\n", "line 1.*<0.5"),
        ("1,5\n7,25\n3,5\n", "--column, or give --decimal comma"),
        ('{"a": [1, 2]}', "JSON"),
        (pickle.dumps([1, 2]), "pickle"),
        (b"\x89HDF\r\n", "--model sphere"),
        (b"\xd0\xcf\x11\xe0", "xlsx"),
        (b"\x89PNG\r\n\x00\x00", "NUL"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        (zipped(a="1", b="2"), "'a', 'b'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_a_bad_file_is_refused_with_its_cause(content, message, series_of):
    with pytest.raises(ValueError, match=message):
        series_of(content)


@pytest.mark.parametrize(
    "setting", ["encoding", "delimiter", "decimal", "date_order", "sheet"]
)  # fmt: skip
def test_a_bad_setting_is_named(setting, table_of):
    with pytest.raises(ValueError, match="--" + setting.replace("_", "-")):
        table_of(CLEAN, **{setting: "other"})


@pytest.mark.parametrize("what", ["bytes", "rows", "columns", "cells"])
def test_limits_hold_after_unpacking(what, table_of, monkeypatch):
    monkeypatch.setitem(_limits._LIMITS, what, 200)
    with pytest.raises(ValueError, match=f"more than 200 {what}"):
        table_of(gzip.compress((b"1.5;" * 300 + b"\n") * (300 if what == "rows" else 2)))


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(3_000_000_000)
    with pytest.raises(ValueError, match="2,000,000,000 bytes"):
        read_table(tmp_path / "huge")


def test_standard_input_is_read_without_jax():
    code = (
        "import sys, jaxcp.io as io;"
        "print(io.read_table('-').numbers('year').sum(), 'jax' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], input=SAME_TABLE["gzip"], capture_output=True, check=True
    )
    assert done.stdout.split() == [b"8010.0", b"False"]


@settings(max_examples=150)
@given(
    values=st.lists(st.none() | st.floats(-1e12, 1e12), min_size=1, max_size=12),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_what_csv_writes_comes_back_exactly_or_asks_for_the_decimal_mark(
    values, delimiter, decimal, quoting, encoding, table_of
):
    text = io.StringIO()
    rows = [(i, "" if v is None else repr(v).replace(".", decimal)) for i, v in enumerate(values)]
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([("time", "débit"), *rows])
    content, expected = text.getvalue().encode(encoding), np.array(values, float)
    np.testing.assert_array_equal(table_of(content, decimal=decimal).numbers("débit"), expected)
    try:
        table = table_of(content)
        found, said = table.numbers("débit"), str(table.notes)
    except ValueError as error:
        found, said = None, str(error)
    assert "--decimal" in said or np.array_equal(found, expected, equal_nan=True)


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*'\n\n\n,,;\t "#-.', "1", "23", "4.5", "NA", "time", "a",
                                 "2020-01-02", "3/4/21", "May", "1:30"]), max_size=30))  # fmt: skip
def test_any_text_gives_a_series_or_a_plain_error(series_of, pieces):
    try:
        values, labels = series_of("".join(pieces))
    except ValueError as error:
        values, labels = [type(error)], None
    assert values == [ValueError] or all(v is None or np.isfinite(v) for v in values)
    assert labels is None or len(labels) == len(values)
