"""Random tables: well-formed ones with their right contents, and ones that are not."""

import csv
import datetime
import decimal
import io
import zipfile
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

PAIRS = [
    ("x", "y"),
    ("X", "Y"),
    ("Easting", "Northing"),
    ("lon", "lat"),
    ("Longitude", "LATITUDE"),
    ("station_longitude_deg", "station_latitude_deg"),
    ("X (m)", "Y (m)"),
    ("utm_e", "utm_n"),
]
NAMES = ["z", "lead ppm", "pH", "Höhe", "x_error", "depth, top", "% sand", "2020", "site", "a;b"]
LABELS = ["A1", "Mt Isa", "Liège", "a,b", "c;d", 'the "pit"', "e|f", "N 7", "O'Neil", "two\nlines"]
ODD_CELLS = [
    *("", " ", "NA", "nan", "inf", "-inf", "1e999", "1e308", "-1e308", "9" * 400, "0x1F", "1_000"),
    *("1", "2.5", "-3", "4,5", "1,234", "1.234", "+", "-", "e", "٣", "²", "5°", "52°30'N", "1°²"),
    *("9" * 400 + "°", "W", "S", "Total", "#", '"', '""', "'", "\\", "\t", "\x1c", "\x85", "True"),
]
ODD_NAMES = [
    *("", " ", "x", "y", "X", "x_", "lon", "lat", "lon_w", "lat_min", "E", "N", "e (m)", "n (m)"),
    *("x_km", "y_m", "east", "northing", "point", "point_", "spatial_ref", "geometry", "column_1"),
    *("id", "line", "name", "0", "1", "None", "#", "°", "index", "level_0"),
]
ODD_LABELS = [0, 1, -1, 1.5, np.nan, None, True, (), ("x",), ("x", "m"), ("y", "m"), b"x", pd.NA]
ODD_LABELS += [pd.Timestamp("2020"), frozenset()]
ODD_VALUES = [None, np.nan, pd.NA, pd.NaT, 1, 2.5, True, 10**400, 1j, b"1", b"\xff", [1, 2], (), {}]
ODD_VALUES += [decimal.Decimal("1.5"), datetime.date(2020, 1, 2), np.ones(2), shapely.Point(1, 2)]


class Table(NamedTuple):
    frame: pd.DataFrame
    x: str
    y: str


def sound_table(rng):
    """Positions and a few columns of numbers or labels with gaps, in any order."""
    rows, (x, y) = rng.choice([2, 3, 7, 30]), rng.choice(PAIRS)

    def reals(size):  # an odd last digit at two or four places never looks like thousands
        places = rng.choice([2, 4])
        half = size * 10**places // 2
        return [(2 * rng.randrange(-half, half) + 1) / 10**places for _ in range(rows)]

    columns = {x: reals(80), y: reals(80)}
    for name in rng.sample(NAMES, rng.randrange(4)):
        columns[name] = rng.choice(
            [
                reals(10 ** rng.randrange(7)),
                [rng.randrange(-50, 10**6) for _ in range(rows)],
                rng.choices(LABELS[: rng.choice([3, 9, 10])], k=rows),
            ]
        )
        if rng.random() < 0.3:
            columns[name][rng.randrange(1, rows)] = np.nan
    order = rng.sample(list(columns), len(columns))
    return Table(pd.DataFrame(columns)[order], x, y)


def as_text(frame, rng):
    """The bytes of a delimited file, in a random dialect."""
    separator = rng.choice(",,;\t| ")
    mark = "." if separator == "," else rng.choice(".,")
    gap = rng.choice(["NA", "NaN", "#N/A", "null"] + [""] * 3 * (separator != " "))
    style = rng.choice(["{}", "{}", "{:.12E}", "{:+}"])
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    between = separator + rng.choice(["", "", " "])
    after = rng.choice(["", "", "", separator])

    def cell(value):
        if isinstance(value, float):
            value = gap if np.isnan(value) else style.format(value).replace(".", mark)
        text = str(value)
        needs_quotes = quoting == csv.QUOTE_ALL or any(c in text for c in (separator, '"', "\n"))
        return '"' + text.replace('"', '""') + '"' if needs_quotes else text

    rows = [frame.columns, *frame.itertuples(index=False)]
    header, *lines = (between.join(map(cell, row)) + after for row in rows)
    for extra in ("", "# checked in May", separator * (frame.shape[1] - 1), header):
        if rng.random() < 0.15:
            lines.insert(rng.randint(0, len(lines)), extra)
    title = rng.choice([[], [], ["Survey of 2020"], ["# lon and lat from GPS", ""]])
    text = "\n".join([*title, header, *lines]) + rng.choice(["", "\n", "\n\n"])
    text = text.replace("\n", rng.choice(["\n", "\n", "\r\n", "\r"]))
    return text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def as_geoeas(frame, rng):
    blank = rng.choice([" ", "\t", "   "])
    rows = (blank.join(map(str, row)) for row in frame.fillna(1e31).itertuples(index=False))
    return "\n".join(["Wells", str(frame.shape[1]), *frame.columns, *rows, ""]).encode()


def as_workbook(frame, rng):
    buffer = io.BytesIO()
    frame.to_excel(buffer, index=False, startrow=rng.randrange(3), startcol=rng.randrange(2))
    return buffer.getvalue()


def as_parquet(frame, rng):
    return frame.to_parquet(compression=rng.choice([None, "snappy"]))


def mutated(contents, rng):
    """The bytes with a few changed, inserted, repeated or lost."""
    contents = bytearray(contents)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(contents) + 1)
        end = at + rng.choice([0, 1, 1, 1, 3, 20, len(contents)])
        contents[at:end] = rng.choice(
            [
                b"",
                rng.randbytes(min(end - at, 3)),
                rng.choice(ODD_CELLS + ODD_NAMES).encode(),
                bytes(rng.choices(b',;\t| \n\r"#.-09', k=rng.randint(1, 3))),
                contents[at:end] * 2,
            ]
        )
    return bytes(contents)


def with_a_mutated_part(workbook, rng):
    """A sound zip, in which one part of the workbook is broken or lost."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook)) as old, zipfile.ZipFile(buffer, "w") as new:
        broken = rng.choice(old.namelist() + ["xl/worksheets/sheet1.xml"] * 8)
        for name in old.namelist():
            part = old.read(name)
            if name == broken:  # most changes to XML would only break its syntax
                pieces = part.split(b'"')
                at = rng.randrange(1, len(pieces), 2)
                pieces[at] = rng.choice([b"", b"-1", b"99", b"s", b"d", b"b", b"e", b"A9", b"1x"])
                part = rng.choice([b'"'.join(pieces)] * 3 + [mutated(part, rng)])
            if name != broken or rng.random() < 0.9:
                new.writestr(name, part)
    return buffer.getvalue()


def odd_text(rng):
    """A table of odd names and odd cells, perhaps ragged, perhaps without rows."""
    header = [*rng.choice([*PAIRS, ()]), *rng.choices(ODD_NAMES, k=rng.randrange(4))]
    rng.shuffle(header)
    cells = ODD_CELLS + ["1", "2", "7.25"] * rng.choice([0, 10, 100])
    widths = [len(header)] * 20 + [0, 1, len(header) + 1]
    rows = [rng.choices(cells, k=rng.choice(widths)) for _ in range(rng.randrange(6))]
    separator = rng.choice(",;\t| ")
    top = rng.choice([[header]] * 4 + [[], [["Title"], [str(len(header))], *zip(header)]])
    return "\n".join(separator.join(row) for row in top + rows).encode()


def odd_frame(rng):
    """A DataFrame with odd labels, types and index."""
    rows = rng.choice([0, 1, 2, 4, 4, 4])
    labels = [*rng.choice([*PAIRS, ()]), *rng.choices(ODD_NAMES + ODD_LABELS, k=rng.randrange(4))]
    rng.shuffle(labels)
    frame = pd.DataFrame({i: _odd_column(rng, rows) for i in range(len(labels))}, range(rows))
    frame.columns = pd.Index(labels, dtype=object, tupleize_cols=False)
    if labels and rng.random() < 0.1:
        frame.columns = pd.MultiIndex.from_tuples([(n, rng.choice(["", "m"])) for n in labels])
    twice = pd.MultiIndex.from_arrays([[0] * rows, range(rows)], names=rng.choices(ODD_NAMES, k=2))
    frame.index = rng.choice([frame.index, pd.Index(["a"] * rows), twice])
    return frame


def _odd_column(rng, rows):
    counts = pd.Series([rng.randrange(3) for _ in range(rows)], dtype="int64")
    gappy = counts.where(counts > 0)
    days = pd.to_datetime(gappy, unit="D")
    makers = [
        lambda: counts.astype(rng.choice(["uint8", "float16", "bool", "complex", "S1", "O"])),
        lambda: gappy.astype(rng.choice(["Int64", "Float32", "category", "Sparse[float]"])),
        lambda: gappy.astype(rng.choice(["string", "double[pyarrow]", "longdouble"])),
        lambda: rng.choice([days, days - days.min(), days.dt.tz_localize("UTC")]),
        lambda: rng.choice([days.dt.to_period("D"), pd.cut(gappy, [0, 1, 2])]),
        lambda: pd.Series(rng.choices(ODD_CELLS, k=rows), dtype=rng.choice([object, "category"])),
        lambda: pd.Series(rng.choices(ODD_VALUES, k=rows), dtype=object),
        lambda: pd.Series([rng.choice(ODD_VALUES)] * rows, dtype=object),
        lambda: counts * rng.choice([8e307, np.inf, 1e-320]),
    ]
    return rng.choice(makers)() if rng.random() < 0.5 else counts + 0.5
