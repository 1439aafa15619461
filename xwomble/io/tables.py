"""Delimited text as people save it: any usual separator, encoding and decimal mark."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd

from xwomble.geo.points import coordinate_columns, missing_columns

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 200  # lines
_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "<na>"}
_MISSING_NUMBER = {"-", "--", ".", "?", "none"}  # which could be real labels in a text column


def read_table(
    path: Path, x: Hashable | None, y: Hashable | None, decimal: str | None
) -> pd.DataFrame:
    """The table whose header is the first line that names the coordinate columns."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    lines = io.StringIO(_decode(path), newline=None).readlines()
    start, separator, header = _find_header(path, lines, x, y)
    reader = _reader(lines[start + 1 :], separator)
    rows = []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            comment = cells and cells[0].startswith("#") and len(cells) != len(header)
            if not any(cells) or comment or cells == header:
                continue
            if any(cells[len(header) :]) or (separator == " " and len(cells) < len(header)):
                raise ValueError(
                    f"line {start + 1 + reader.line_num} of {path.name} has {len(cells)} cells "
                    f"under a header of {len(header)}; quote cells that contain the separator, "
                    "and write NA for missing ones"
                )
            rows.append(cells[: len(header)] + [""] * (len(header) - len(cells)))
    except csv.Error as error:
        raise ValueError(
            f"line {start + 1 + reader.line_num} of {path.name} cannot be read ({error}); check "
            "its quotation marks"
        ) from None
    if not rows:
        raise ValueError(f"{path.name} has a header but no rows")
    columns = [
        pd.Series(cells, name=name or f"column_{i + 1}", dtype=object)
        for i, (name, cells) in enumerate(zip(header, zip(*rows, strict=True), strict=True))
        if name or any(cells)
    ]
    return pd.concat(_typed(columns, decimal, separator), axis=1)


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw[:400].count(0) > len(raw[:400]) / 3:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            warnings.warn(
                f"{path.name} is not UTF-8, so it was read as Windows-1252; if names look wrong, "
                "save it as UTF-8",
                stacklevel=4,
            )
    if "\0" in text:
        raise ValueError(f"{path.name} is not a text table; save it as CSV, GeoTIFF or NetCDF")
    return text.rstrip("\x1a")


def _reader(lines: list[str], separator: str) -> "csv._reader":  # type: ignore[name-defined]
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    else:  # blanks after a closing quote would count as a fault
        lines = [re.sub(rf'" +(?=[{separator}\n]|$)', '"', line) for line in lines]
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)


def _find_header(
    path: Path, lines: list[str], x: Hashable | None, y: Hashable | None
) -> tuple[int, str, list[str]]:
    """The header's line number, separator and names."""
    candidates: list[list[str]] = []
    for separator in _SEPARATORS:  # a title may well name x and y between blanks, so they go last
        for number, line in enumerate(lines[:_HEADER_WITHIN]):
            try:
                names = [name.strip() for name in next(_reader([line.lstrip("# ")], separator), [])]
                if separator != " " or not candidates:
                    candidates += [names] * (len(names) > 1)
                coordinate_columns([*names], x, y)
            except (csv.Error, ValueError):
                continue
            return number, separator, names
    if not candidates:
        raise ValueError(f"{path.name} holds no table; it needs a header, and columns x and y")
    raise missing_columns([*max(candidates, key=len)], x, y)


def _pattern(decimal: str) -> re.Pattern[str]:
    """A number with this decimal mark, whose thousands may be grouped."""
    group = re.escape("." if decimal == "," else ",")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u00a0\u202f\u2019]\d{{3}})+)"
    mark = re.escape(decimal)
    return re.compile(
        rf"[-+\u2212]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?|inf(?:inity)?)", re.I
    )


_NUMBER = {mark: _pattern(mark) for mark in ".,"}


def _typed(columns: list[pd.Series], decimal: str | None, separator: str) -> list[pd.Series]:
    """Numbers where a whole column reads as numbers, and text otherwise."""
    readings = []
    for column in columns:
        cells = [c for c in column.unique() if c.lower() not in _MISSING | _MISSING_NUMBER]
        marks = [m for m in decimal or ".," if all(map(_NUMBER[m].fullmatch, cells))]
        readings.append((cells, marks))
    # A cell such as 1,234 reads both ways; the columns that read only one way settle it.
    settled = {marks[0] for _, marks in readings if len(marks) == 1}
    out = []
    for column, (cells, marks) in zip(columns, readings, strict=True):
        if not marks:
            out.append(column.where(~column.str.lower().isin(_MISSING), None))
            continue
        mark = marks[0] if len(marks) == 1 or len(settled) != 1 else next(iter(settled))
        if len(marks) == 2 and len(settled) != 1:
            doubtful = ",." if separator == ";" or settled else ","
            if cell := next((c for c in cells if any(m in c for m in doubtful)), None):
                raise ValueError(
                    f"{cell!r} in column {column.name!r} could have a decimal mark or a thousands "
                    "separator; settle it with decimal=',' or decimal='.' (--decimal)"
                )
        plain = {ord(c): None for c in ".,' \u00a0\u202f\u2019"} | {ord(mark): ".", 0x2212: "-"}
        values = column.map({cell: float(cell.translate(plain)) for cell in cells}).astype(float)
        whole = not any(mark in cell for cell in cells) and (values.abs() < 2**53).all()
        out.append(values.astype(np.int64) if whole and (values % 1 == 0).all() else values)
    return out
