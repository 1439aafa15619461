"""Delimited text as people save it: any usual separator, encoding and decimal mark."""

import codecs
import csv
import re
import warnings
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from xwomble.io.tables.header import (
    HEADER_WITHIN,
    Row,
    find_header,
    named,
    numbered_header,
    without_padding,
)
from xwomble.io.tables.parse_numbers import is_number, to_frame

_SEPARATORS = (",", ";", "\t", "|", " ")  # a title may name x and y between blanks, so they go last
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", errors="replace") for b in range(128, 256)}


def decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    try:
        text = raw.decode(encoding or _unicode_form(raw))
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}; name one such as 'cp1250'") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"{path.name} is not {encoding} text (see byte {error.start}); correct encoding="
            ) from None
        # Byte by byte, since a UTF-8 file may have only a line pasted from elsewhere.
        text = raw.decode("utf-8", errors="surrogateescape").translate(_WINDOWS)
        if "\0" not in text:
            warnings.warn(
                f"{path.name} is not UTF-8, so it was read as Windows-1252; if text looks wrong, "
                "name its code page, as in encoding='cp1250'",
                stacklevel=4,
            )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"{path.name} is not a text table, or is damaged: line {line} has a zero byte; save "
            "it again as CSV, GeoTIFF or NetCDF"
        )
    return text.replace("\ufeff", "").rstrip("\x1a")  # files joined end to end keep their marks


def _unicode_form(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if raw[:400].count(0) > len(raw[:400]) / 3:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"


def read_delimited(
    lines: list[str], source: str, x: Hashable | None, y: Hashable | None, decimal: str | None
) -> pd.DataFrame:
    """The table under the line that names the coordinate columns."""
    start, separator, header = _layout(lines, source, x, y)
    rows = _rows(lines, start, separator, header, source)
    return without_padding(to_frame(named(header), rows, source, decimal, separator), header)


def _rows(
    lines: list[str], start: int, separator: str, header: list[str], source: str
) -> Iterator[Row]:
    """Rows as wide as the header, without empty ones, comments and repeats of the header."""
    reader, width = _reader(lines[start:], separator), len(header)
    count = hashed = last = 0
    try:
        for row in reader:
            cells, last = list(map(str.strip, row)), reader.line_num
            if not any(cells) or cells == header:
                continue
            if cells[0].startswith("#") and cells[0] != "#N/A":
                if len(cells) != width or cells[0] == "#" or not any(map(is_number, cells[1:])):
                    continue
                hashed += 1
            if len(cells) != width:
                if any(cells[width:]) or separator == " ":
                    raise ValueError(
                        f"line {start + last} of {source} has {len(cells)} cells under a header "
                        f"of {width}; quote cells that contain the separator, write NA for "
                        "missing ones, and start notes with #"
                    )
                cells = (cells + [""] * width)[:width]
            count += 1
            yield cells
    except csv.Error as error:
        raise ValueError(
            f"line {start + last + 1} of {source} cannot be read ({error}); check its quotation "
            "marks"
        ) from None
    if 0 < hashed < count:
        warnings.warn(
            f"{hashed} row(s) of {source} start with # but are read as data; delete them if they "
            "are comments",
            stacklevel=7,
        )


def _reader(lines: list[str], separator: str) -> Any:
    if separator == " ":
        tidy = (line.replace("\t", " ").strip() for line in lines)
    else:  # blanks after a closing quote would count as a fault
        padding = re.compile(rf'" +(?=[{separator}\n]|$)')
        tidy = (padding.sub('"', line) if '" ' in line else line for line in lines)
    return csv.reader(tidy, delimiter=separator, skipinitialspace=True, strict=True)


def _layout(
    lines: list[str], source: str, x: Hashable | None, y: Hashable | None
) -> tuple[int, str, list[str]]:
    """The first line of data, the separator and the column names."""
    split = {s: [_cells(line, s) for line in lines[:HEADER_WITHIN]] for s in _SEPARATORS}
    found = {s: header for s, rows in split.items() if (header := find_header(rows, x, y))}
    if found:
        separator = max(found, key=lambda s: found[s][1])
        number = found[separator][0]
        return number + 1, separator, split[separator][number]
    separator = max(split, key=lambda s: _fit(split[s]))
    start, names = numbered_header(split[separator], x, y, source)
    return start, separator, names


def _cells(line: str, separator: str) -> Row:
    """A line's cells if it were the header, which may be commented out."""
    try:
        cells = [cell.strip() for cell in next(_reader([line.lstrip("# ")], separator), [])]
    except csv.Error:
        return []
    if separator == " ":  # a unit in brackets belongs to the name before it
        for i in range(len(cells) - 1, 0, -1):
            if re.fullmatch(r"\(.*\)|\[.*\]", cells[i]):
                cells[i - 1 : i + 1] = [f"{cells[i - 1]} {cells[i]}"]
    return cells


def _fit(rows: list[Row]) -> tuple[bool, float, int]:
    """How well a separator splits lines: into numbers, and without cutting at decimal commas."""
    cells = [cell for row in rows if len(row) > 1 for cell in row if cell]
    return bool(cells), sum(map(is_number, cells)) / max(len(cells), 1), -len(cells)
