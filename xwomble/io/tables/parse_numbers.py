"""Columns of text to numbers, whatever their decimal mark. Arrow does it a column at a time."""

import contextlib
import itertools
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_MISSING = ("", "na", "n/a", "#n/a", "nan", "-nan", "null", "<na>")
# These could be real labels in a column of text.
_MISSING_NUMBER = (*_MISSING, "-", "--", "\u2013", "\u2014", ".", "?", "none", "n.a.", "\\n")
_SPACERS = " '\u00a0\u2009\u202f\u2019"
_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: rf"(?i)^[-+{chr(0x2212)}]?(?:inf|infinity|(?:[{mark}][0-9]+|(?:[0-9]+|[1-9][0-9]{{0,2}}"
    rf"(?:[{group}{_SPACERS}][0-9]{{3}})+)(?:[{mark}][0-9]*)?)(?:e[-+]?[0-9]+|d[-+][0-9]+)?)$"
    for mark, group in _OTHER.items()
}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING_NUMBER


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(re.match(pattern, cell) for pattern in _NUMBER.values())
    return type(cell) in (int, float)


def to_frame(
    header: list[str],
    rows: Iterable[list[str]],
    source: str,
    decimal: str | None,
    separator: str | None,
) -> pd.DataFrame:
    """Numbers where a whole column reads as numbers, else text. Rows are as wide as the header."""
    texts = _transposed(rows, len(header))
    if not len(texts[0]):
        raise ValueError(f"{source} has a header but no rows")
    filled = [_without(text, _MISSING_NUMBER) for text in texts]
    readings = [[m for m in decimal or ".," if _all_match(cells, _NUMBER[m])] for cells in filled]
    shown = {marks[0] for marks in readings if len(marks) == 1}
    columns = []
    for name, text, cells, marks in zip(header, texts, filled, readings, strict=True):
        if marks:
            mark = marks[0] if len(marks) == 1 else _settled(name, cells, shown, separator)
            values = _parsed(cells, mark)
        else:
            values = _without(text, _MISSING).to_numpy()
        columns.append(pd.Series(values, name=name, dtype=values.dtype))
    return pd.concat(columns, axis=1)


def _transposed(rows: Iterable[list[str]], width: int) -> list[pa.ChunkedArray]:
    # In batches, since Python's strings take several times the memory of Arrow's.
    rows, batches = iter(rows), []
    while cells := list(itertools.chain.from_iterable(itertools.islice(rows, 20_000))):
        batches.append([pa.array(cells[i::width], pa.string()) for i in range(width)])
    return [pa.chunked_array([batch[i] for batch in batches], pa.string()) for i in range(width)]


def _without(text: pa.ChunkedArray, words: tuple[str, ...]) -> pa.ChunkedArray:
    return pc.if_else(pc.is_in(pc.ascii_lower(text), pa.array(words)), None, text)


def _all_match(cells: pa.ChunkedArray, pattern: str) -> bool:
    return all(
        pc.all(pc.match_substring_regex(chunk, pattern), min_count=0).as_py()
        for chunk in cells.chunks
    )


def _settled(name: str, cells: pa.ChunkedArray, shown: set[str], separator: str | None) -> str:
    """The mark of a column that reads both ways, like 1,234, from those that other columns show."""
    marked = cells.filter(pc.match_substring_regex(cells, "[.,]"))
    if not len(marked):
        return "."
    cell = marked[0].as_py()
    own = "," if "," in cell else "."
    if shown == {own} or (not shown and own == "." and separator != ";"):
        return own
    if separator == "," and shown == {"."}:
        return "."
    # Between commas, points are too likely to be decimal for another column to overrule them.
    if len(shown) != 1 or separator == ",":
        raise ValueError(
            f"{cell!r} in column {name!r} could have a decimal mark or a thousands separator; "
            "settle it with decimal=',' or decimal='.' (--decimal)"
        )
    warnings.warn(
        f"read {cell!r} in column {name!r} as {cell.replace(own, '')}, since other columns have "
        f"the decimal mark {_OTHER[own]!r}; confirm it with decimal={_OTHER[own]!r} (--decimal)",
        stacklevel=6,
    )
    return _OTHER[own]


def _parsed(cells: pa.ChunkedArray, mark: str) -> np.ndarray:
    cells = pc.replace_substring_regex(cells, rf"^\+|[{_OTHER[mark]}{_SPACERS}]", "")
    for written, plain in ((",", "."), ("\u2212", "-"), ("D", "e"), ("d", "e")):  # d is Fortran's
        cells = pc.replace_substring(cells, written, plain)
    if not cells.null_count and _all_match(cells, "^-?[0-9]+$"):
        with contextlib.suppress(pa.ArrowInvalid):  # too many digits
            return cells.cast(pa.int64()).to_numpy().copy()
    return cells.cast(pa.float64()).to_numpy().copy()
