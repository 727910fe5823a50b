"""Where the table is among a grid's titles, comments, blank rows and totals."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcp.io._column import Column, Reading, as_mask, make_columns, quoted
from jaxcp.io._grid import Grid
from jaxcp.io._spelling import is_value

_HEAD_ROWS = 300
_HEAD_CELLS = 100_000
_MAX_FOOTER_ROWS = 20
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|min|max|count)\b\W*(\(.*)?",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[(\[].*[)\]]|-?|units?:?|yyyy.*|%|°.", re.IGNORECASE)

Row = list[str]


def find_table(grid: Grid, reading: Reading) -> list[Column]:
    """The columns of the table, with a note for whatever else the grid holds."""
    if len(grid) == 0 or not grid.columns:
        return []
    whole, grid = grid, _without_blank_rows(grid, reading)
    if len(grid) == 0:
        return []
    grid = _without_margins(grid)
    head = grid.rows(0, min(_HEAD_ROWS, max(20, _HEAD_CELLS // len(grid.columns))))
    valued = _value_columns(head, reading)
    header_row, start = _find_header(head, valued, reading)
    if len(grid) == 1 and start == 0 and len(valued) > 2:
        cells = pa.concat_arrays(grid.columns)
        return make_columns([None], [cells], np.repeat(grid.lines, len(cells)), reading)
    for row in [row for row in range(start) if row != header_row][:1]:
        count = start - (header_row is not None)
        reading.note(
            f"skipped {count} {reading.unit}{'s' * (count > 1)} above the data, "
            f"starting with {_shown(head[row])}"
        )
    header = None if header_row is None else _uncommented(head[header_row], reading)
    body = grid.take(np.arange(start, len(grid)))
    body = _without_footer(_without_interruptions(body, header, reading), valued, reading)
    if len(body) == 0:
        return []
    _note_blank_rows(whole, grid, body, reading)
    return _named(body, header, reading)


def _filled(cells: pa.Array) -> np.ndarray:
    return as_mask(pc.not_equal(cells, ""))


def _shown(row: Row) -> str:
    return quoted(" ".join(filter(None, row)))


def _without_blank_rows(grid: Grid, reading: Reading) -> Grid:
    filled = np.logical_or.reduce([_filled(column) for column in grid.columns])
    if "" in reading.missing:
        filled = np.logical_or.accumulate(filled) & np.logical_or.accumulate(filled[::-1])[::-1]
    return grid.take(np.flatnonzero(filled))


def _note_blank_rows(whole: Grid, filled: Grid, body: Grid, reading: Reading) -> None:
    """In a single column a blank row may be a missing sample, and skipping it moves indices."""
    among = [np.searchsorted(g.lines, body.lines[[0, -1]]) for g in (whole, filled)]
    count = int(np.ptp(among[0]) - np.ptp(among[1]))
    if count and len(body.columns) == 1:
        reading.note(
            f"skipped {count} blank {reading.unit}{'s' * (count > 1)} among the data; "
            "--missing '' counts each as a missing sample"
        )


def _without_margins(grid: Grid) -> Grid:
    return Grid([column for column in grid.columns if _filled(column).any()], grid.lines)


def _value_columns(head: list[Row], reading: Reading) -> list[int]:
    """The columns that hold numbers or dates in most of the later rows."""
    later = [row for row in head[len(head) // 2 :] if any(map(is_value, row))]
    later = later or [row for row in head if any(map(is_value, row))]
    valued = []
    for number, cells in enumerate(zip(*later[-40:], strict=True)):
        present = [cell for cell in cells if not reading.is_missing(cell)]
        if 2 * sum(map(is_value, present)) > len(present) and 4 * len(present) > len(cells):
            valued.append(number)
    return valued


def _find_header(head: list[Row], valued: list[int], reading: Reading) -> tuple[int | None, int]:
    """The row of names, if there is one, and the first row of data."""
    if reading.header is not None or not valued:
        return (None, 0) if reading.header is False else (0, 1)

    def words(row: Row) -> list[int]:
        return [j for j in valued if not is_value(row[j]) and not reading.is_missing(row[j])]

    def is_data(row: Row) -> bool:
        return not words(row) and any(is_value(row[j]) for j in valued) and not _is_comment(row)

    def could_be_header(row: Row) -> bool:
        row = _uncommented(row, reading)
        wide_enough = any(row[1:]) or valued == [0]
        too_wide = reading.delimiter == " " and sum(map(bool, row)) > max(widths)
        return wide_enough and not too_wide and bool(words(row)) and not is_value(row[valued[0]])

    first = next((i for i, row in enumerate(head) if is_data(row)), len(head))
    widths = [sum(map(bool, row)) for row in head[first:] if is_data(row)] or [len(head[0])]
    if first == 0 and _is_numbered_header(head):
        return 0, 1
    above = [i for i in range(first) if could_be_header(head[i])]
    if not above:
        # A first row with a mistyped value is still data, and must fail as such.
        begins = (i for i in range(first) if is_value(head[i][valued[0]]) or not words(head[i]))
        return None, next((i for i in begins if not _is_comment(head[i])), first)
    last = above[-1]
    if last - 1 in above and _is_units(head[last], head[last - 1]):
        return last - 1, last + 1
    return last, last + 1


def _is_numbered_header(head: list[Row]) -> bool:
    """pandas heads unnamed columns 0, 1, 2, after a blank for the index."""
    row = head[0]
    numbers = [str(number) for number in range(len(row))]
    if len(head) < 3:
        return False
    fractional = all("." in cell for later in head[1:] for cell in later)
    return (len(row) > 1 and row == ["", *numbers[:-1]]) or (row == numbers and fractional)


def _is_units(row: Row, above: Row) -> bool:
    fuller_above = sum(map(bool, above)) >= sum(map(bool, row))
    return fuller_above and any(map(_UNIT.fullmatch, row[: max(len(above), 1)])) and all(above[:1])


def _is_comment(row: Row) -> bool:
    return row[0].startswith("#")


def _uncommented(row: Row, reading: Reading) -> Row:
    """NumPy's `savetxt` puts a # before the header."""
    if row[0] == "#" and reading.delimiter == " ":
        return [*row[1:], ""]
    return [re.sub(r"^#\s*(?=.)", "", row[0]), *row[1:]]


def _without_interruptions(body: Grid, header: Row | None, reading: Reading) -> Grid:
    """Drop comments, and the header where files were joined end to end."""
    dropped = as_mask(pc.match_substring_regex(body.columns[0], "^#( |#|[A-Za-z]+ )"))
    if header is not None and not any(map(is_value, header)):
        repeated = np.ones(len(body), bool)
        for cells, name in zip(body.columns, header, strict=True):
            repeated &= as_mask(pc.equal(cells.fill_null(""), name))
            if not repeated.any():
                break
        dropped = dropped | repeated
    if dropped.any():
        reading.note(
            f"skipped {dropped.sum()} of the {reading.unit}s as comments or repeated headers, "
            f"first {reading.unit} {body.lines[dropped.argmax()]}"
        )
    return body.take(np.flatnonzero(~dropped))


def _without_footer(body: Grid, valued: list[int], reading: Reading) -> Grid:
    """Drop totals and remarks from the end."""
    stop = len(body)
    for row in reversed(body.rows(max(1, len(body) - _MAX_FOOTER_ROWS), len(body))):
        cells = [cell for cell in row if not reading.is_missing(cell)]
        if not cells or not valued:
            break
        worded = re.search(r"[^\W\d]{3}", cells[0]) and not is_value(cells[0])
        # With names in the first column, a lone name is a row whose value is missing.
        remark = valued[0] == 0 or (not any(row[1:]) and re.search("[ :]", cells[0]))
        if not (_SUMMARY.fullmatch(cells[0]) or (worded and remark)):
            break
        if is_value(row[0]) or (len(valued) > 1 and _is_typo(row, valued)):
            break
        stop -= 1
        reading.note(f"skipped {reading.unit} {body.lines[stop]}, below the data: {_shown(row)}")
    return body.take(np.arange(stop))


def _is_typo(row: Row, valued: list[int]) -> bool:
    """Whether a row is data but for its first cell."""
    return not _SUMMARY.fullmatch(row[0]) and all(is_value(row[j]) for j in valued[1:])


def _named(body: Grid, header: Row | None, reading: Reading) -> list[Column]:
    used = [_filled(column) for column in body.columns]
    width = max((j + 1 for j, filled in enumerate(used) if filled.any()), default=0)
    headings: list[str | None] = [None] * len(used)
    if header is not None:
        headings = [" ".join(name.split()) for name in header]
        named = max((j + 1 for j, name in enumerate(header) if name), default=0)
        if named == width - 1 and used[named].all() and reading.delimiter in {" ", "\t"}:
            # R's write.table has no heading for its row names.
            headings = ["", *headings[:-1]]
        elif named < width:
            _refuse_split_values(body, used, named, f"the header has {named}", reading)
    else:
        usual = max((j + 1 for j, f in enumerate(used) if 2 * f.sum() > len(f)), default=width)
        if usual < width:
            _refuse_split_values(body, used, usual, f"most have {usual}", reading)
    kept = [j for j, filled in enumerate(used) if filled.any() or headings[j]]
    cells = [body.columns[j].fill_null("") for j in kept]
    return make_columns([headings[j] for j in kept], cells, body.lines, reading)


def _refuse_split_values(
    body: Grid, used: list[np.ndarray], width: int, expected: str, reading: Reading
) -> None:
    """A number past the last column is most likely the second half of 1,120 or 11,5."""
    spilled = as_mask(pc.match_substring_regex(body.columns[width], "^[-+]?[0-9]")) & used[width]
    if spilled.any() and reading.delimiter in {",", " "}:
        row = int(spilled.argmax())
        count = sum(bool(filled[row]) for filled in used[width:]) + width
        raise ValueError(
            f"line {body.lines[row]} has {count} cells but {expected}; quote values that hold "
            f"a {reading.delimiter!r}, name every column, or check --delimiter and --skip-rows"
        )
