"""Any table gives the right Dataset, or an error of our own. Each seed is one random input."""

import random
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import xwomble as xw
from tests import table_samples as samples
from tests.own_errors import only_our_errors
from xwomble.io.tables import delimited
from xwomble.io.tables.regular import regular_columns


def assert_usable(ds):
    assert set(ds.dims) == {"point"} and ds.sizes["point"] > 0
    assert all(ds[axis].dtype == float and np.isfinite(ds[axis]).all() for axis in "xy")
    assert all(isinstance(name, str) and ds[name].dims == ("point",) for name in ds)


def assert_holds(ds, table):
    names = {table.x: "x", table.y: "y"}
    assert list(ds) == [name for name in table.frame if name not in names]
    for name, column in table.frame.items():
        found = pd.Series(ds[names.get(name, name)].data)
        assert found.isna().equals(column.isna())
        assert list(found.dropna()) == list(column.dropna())
    assert (ds["x"].attrs.get("units") == "degrees_east") == ("lon" in table.x.lower())


def read_either_way(path, contents, rng):
    path.write_bytes(contents)
    options = rng.choice(
        [{}] * 8
        + [{"x": "column_1", "y": "column_2"}, {"decimal": ","}, {"crs": 4326}]
        + [{"x": rng.choice(samples.ODD_NAMES)}]
        + [{"encoding": rng.choice(["utf-16", "ascii", "hex", "idna", "punycode", ""])}]
    )
    with only_our_errors():
        assert_usable(xw.read(path, **options))
        by = rng.choice([None, None, [], rng.choice(samples.ODD_NAMES)])
        assert (xw.read_curves(path, by=by, **options).geom_type == "LineString").all()


def dialects(rng, folder):
    table = samples.sound_table(rng)
    (folder / "a.csv").write_bytes(samples.as_text(table.frame, rng))
    assert_holds(xw.read(folder / "a.csv"), table)


def other_formats(rng, folder):
    table = samples.sound_table(rng)
    write = rng.choice([samples.as_geoeas, samples.as_workbook, samples.as_parquet])
    table = table._replace(frame=table.frame.replace("two\nlines", "one line"))
    if write is samples.as_geoeas:
        numbers = table.frame.select_dtypes("number").drop(columns="2020", errors="ignore")
        table = table._replace(frame=numbers)
    (folder / "a.dat").write_bytes(write(table.frame, rng))
    assert_holds(xw.read(folder / "a.dat"), table)


def vertices(rng, folder):
    frame, x, y = samples.sound_table(rng)
    frame = pd.concat([frame, frame.assign(**{x: -frame[x]})], ignore_index=True)
    frame[rng.choice(["line", "Curve ID", "part"])] = np.repeat([7, 3], len(frame) // 2)
    (folder / "a.csv").write_bytes(samples.as_text(frame, rng))
    lines = shapely.linestrings(frame[[x, y]].to_numpy().reshape(2, -1, 2))
    assert list(xw.read_curves(folder / "a.csv").geometry) == list(lines)


def mutated_text(rng, folder):
    write = rng.choice([samples.as_text, samples.as_text, samples.as_geoeas])
    contents = write(samples.sound_table(rng).frame.astype(object), rng)
    read_either_way(folder / "a.csv", samples.mutated(contents, rng), rng)


def odd_text(rng, folder):
    read_either_way(folder / "a.csv", samples.odd_text(rng), rng)


def arbitrary_bytes(rng, folder):
    start = rng.choice([b"", b"x,y\n", b"\xff\xfe", b"PAR1", b"PK\3\4", b"\x1f\x8b", b"\0"])
    contents = start + rng.randbytes(rng.choice([0, 1, 5, 60]))
    read_either_way(folder / rng.choice(["a.csv", "a.xlsx", "a.dat"]), contents, rng)


def broken_workbooks(rng, folder):
    workbook = samples.as_workbook(samples.sound_table(rng).frame, rng)
    spoil = rng.choice([samples.mutated, *[samples.with_a_mutated_part] * 3])
    read_either_way(folder / "a.xlsx", spoil(workbook, rng), rng)


def broken_parquet(rng, folder):
    frame, x, y = samples.sound_table(rng)
    if rng.random() < 0.4:
        frame = gpd.GeoDataFrame(frame, geometry=shapely.points(frame[[x, y]]), crs=4326)
    frame.to_parquet(folder / "a.parquet", compression=None)
    contents = bytearray((folder / "a.parquet").read_bytes())
    for _ in range(rng.randint(1, 3)):  # in place, since any shift would only lose the footer
        contents[rng.randrange(len(contents))] = rng.choice([*b'01az"', rng.randrange(256)])
    read_either_way(folder / "a.parquet", bytes(contents), rng)


def odd_frames(rng, folder):
    frame = samples.odd_frame(rng)
    choices = [*frame.columns, *frame.columns, "absent", 0, ["x"]]
    options = {axis: rng.choice(choices) for axis in "xy" if rng.random() < 0.3}
    with only_our_errors():
        ds = xw.from_dataframe(frame, crs=rng.choice([None, None, 4326, 32633]), **options)
        assert_usable(ds)
        assert len(ds) == frame.shape[1] - 2


def quick_and_careful_splits_agree(rng, folder):
    separator, header = rng.choice(",;\t| "), ["x", "y"]
    pieces = ["", "1", "a", "x", "y", "é", " ", "\t", "\u00a0", "#", '"', '"a"', '"a,;\n|"', '""']
    cells = ["".join(rng.choices(pieces, k=rng.choice([1, 1, 1, 2]))) for _ in range(4)]
    text = "\n".join(map(separator.join, [cells[:2], cells[2:]])) + rng.choice(["", "\n", "\n\n"])
    if quick := regular_columns(text.encode(), separator, header):
        careful = delimited._rows(text, 0, separator, header, "a.csv")
        assert [[c[i].as_py() for c in quick] for i in range(len(quick[0]))] == list(careful)


SEEDS = {
    dialects: 50,
    other_formats: 12,
    vertices: 10,
    mutated_text: 40,
    odd_text: 80,
    arbitrary_bytes: 40,
    broken_workbooks: 15,
    broken_parquet: 20,
    odd_frames: 120,
    quick_and_careful_splits_agree: 300,
}


@pytest.mark.parametrize("check", SEEDS, ids=lambda check: check.__name__)
def test_random_tables(check, tmp_path):
    for seed in range(SEEDS[check]):
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                check(random.Random(seed), tmp_path)
        except Exception as error:
            error.add_note(f"with seed {seed}")
            raise
