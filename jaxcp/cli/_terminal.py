"""Plain text for the terminal."""

import re
from collections.abc import Mapping, Sequence

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str, *, keep_lines: bool = False) -> str:
    """The text with control characters spelled out, so that a file cannot steer the terminal."""
    lines = text.split("\n") if keep_lines else [text]
    return "\n".join(_CONTROL.sub(lambda found: ascii(found[0])[1:-1], line) for line in lines)


def aligned(columns: Mapping[str, Sequence[str]]) -> list[str]:
    """The lines of a table with these headings and cells."""
    padded = []
    for heading, cells in columns.items():
        texts = [printable(text) for text in (heading, *cells)]
        width = max(map(len, texts))
        padded.append([text.rjust(width) for text in texts])
    return ["  " + "  ".join(row) for row in zip(*padded, strict=True)]
