"""Gridded results to GeoTIFF."""

import itertools
import math
import warnings
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from xwomble.analysis.surfaces.landforms import is_landforms
from xwomble.geo.grids import Grid, grid_of
from xwomble.geo.layout import Layout, data_names, layout_of
from xwomble.gp.numerics.jit import Array
from xwomble.io.compare import is_same
from xwomble.io.labels import layer_dims, layers, stack_quantities
from xwomble.io.spool import spool
from xwomble.io.staging import check_room, check_written, staged, write_faults

MAX_BANDS = 65_535  # the format's own limit
_BLOCK = 256
_LEVEL = 1  # of compression; higher levels take several times as long, and floats barely shrink
_BANDS_AT_ONCE = 128
_OPAQUE = 255
_TAGS = (
    *("variable", "kernel", "seed", "level", "interval"),
    *("threshold", "direction", "scale", "link", "covariate"),
    *("smoothing", "smoothing_units", "slope_tolerance", "curvature_tolerance"),
    *("flag_values", "flag_meanings"),
)


def to_geotiff(
    result: xr.Dataset | xr.DataArray, path: str | PathLike[str], *, cog: bool = False
) -> Path:
    """Write a gridded result as a compressed GeoTIFF, a chunk at a time; north-up unless rotated.

    Bands run by quantity, then by any other dimension, then by statistic. Each has its units
    and a description such as ``laplacian:median``. Missing cells are NaN. An earlier file of the
    same name stays whole until the new one is complete and has been read back.

    The result of `landforms` is written as its categories, in one band with a colour table, where
    0 is missing. Write its ``probability`` to another file.

    Parameters
    ----------
    path : str or path
        The workers of a cluster must share its folder, which for a while holds an uncompressed
        copy of the result too, or two for a COG.
    cog : bool
        Whether to lay it out as a Cloud Optimized GeoTIFF, with overviews.

    Returns
    -------
    pathlib.Path
    """
    if isinstance(result, xr.Dataset) and is_landforms(result):
        result = result["category"].assign_attrs(result.attrs)
    _check_bands(result)
    array = stack_quantities(result)
    layout = layout_of(array)
    check_transform(layout)
    if not layout.is_mesh:
        own = Grid.of(layout)
        flips = {own.x.dim: (own.x.step or 0) < 0, own.y.dim: (own.y.step or 0) > 0}
        array = array.isel({dim: slice(None, None, -1) for dim, flip in flips.items() if flip})
    grid = grid_of(layout)
    transform = grid.transform
    if isinstance(grid, Grid):
        west, _, _, north = grid.bounds
        transform = west, abs(grid.x.step or 0), 0, north, 0, -abs(grid.y.step or 0)
    others = layer_dims(array, grid.dims)
    array = array.transpose(*others, *grid.dims)
    count = math.prod(array.shape[:-2])
    colours = _colour_table(array, count)
    dtype = np.dtype(np.uint8) if colours else np.result_type(array.dtype, np.float32)
    compression = {"compress": "deflate", "num_threads": "all_cpus", "bigtiff": "if_safer"}
    profile = {
        "width": grid.shape[1],
        "height": grid.shape[0],
        "count": count,
        "dtype": dtype,
        "nodata": 0 if colours else np.nan,
        "crs": None if grid.crs is None else grid.crs.to_wkt(),
        "transform": rasterio.Affine.from_gdal(*transform or ()),
        "tiled": True,
        "blockxsize": _BLOCK,
        "blockysize": _BLOCK,
        "interleave": "band",
    }
    # A COG is copied from a plain file, which it would be a waste of time to compress.
    first_pass = (
        {"bigtiff": "if_safer"}
        if cog
        else {**compression, "predictor": 1 if colours else 3, "zlevel": _LEVEL}
    )
    with staged(path) as scratch:
        if cog:
            check_room(2 * array.nbytes, scratch.parent)
        cells = spool([array.data], scratch.parent)[0] if array.chunks else array.to_numpy()
        plain = scratch.with_name("plain.tif") if cog else scratch
        # GDAL's cache would otherwise grow to a twentieth of the machine's memory.
        with rasterio.Env(GDAL_CACHEMAX=64 * 2**20), write_faults():
            with rasterio.open(plain, "w", driver="GTiff", **profile, **first_pass) as file:
                for band, (label, units) in enumerate(layers(array, others), start=1):
                    file.set_band_description(band, label)
                    file.set_band_unit(band, units)
                if colours:
                    file.write_colormap(1, colours)
                file.update_tags(
                    **{key: str(array.attrs[key]) for key in _TAGS if key in array.attrs}
                )
                for bands, window, block in _blocks(cells, dtype):
                    file.write(block, indexes=bands, window=window)
                header = _header(file)
            if cog:  # averaging would corrupt angles and significance
                options = {"resampling": "nearest", "predictor": "yes", "level": _LEVEL}
                rasterio.shutil.copy(plain, scratch, driver="COG", **options, **compression)
            _check_file(scratch, cells, header)
    return Path(path)


def _colour_table(array: xr.DataArray, bands: int) -> dict[int, tuple[int, ...]] | None:
    """That of `landforms`' categories, whose first is for missing cells; None for other results."""
    if array.name != "category" or array.dtype != np.uint8 or "flag_colors" not in array.attrs:
        return None
    if bands > 1:
        raise ValueError(
            f"these categories have {bands} slices, and a GeoTIFF with a colour table has one "
            "band; select a slice with isel or --isel, or use NetCDF"
        )
    colours = [bytes.fromhex(colour[1:]) for colour in array.attrs["flag_colors"].split()]
    return {value: (*colour, _OPAQUE * (value > 0)) for value, colour in enumerate(colours)}


def _check_bands(result: xr.Dataset | xr.DataArray) -> None:
    """From the sizes alone, since even arranging a huge lazy result takes time and memory."""
    layout = layout_of(result)
    if not layout.is_grid:
        check_transform(layout)
    if isinstance(result, xr.Dataset):
        arrays = [result[name] for name in data_names(result, layout)]
    else:
        arrays = [result]
    count = sum(math.prod(n for d, n in a.sizes.items() if d not in layout.dims) for a in arrays)
    if arrays and not 0 < count <= MAX_BANDS:
        raise ValueError(
            f"this result has {count:,} bands, and a GeoTIFF holds 1 to {MAX_BANDS:,}; write "
            "maps() or a summary(), select some of it, or use NetCDF"
        )


def check_transform(layout: Layout) -> None:
    if not layout.is_grid or grid_of(layout).transform is None:
        raise ValueError(
            "a GeoTIFF holds only evenly spaced grids; write this result as NetCDF (to_netcdf, or "
            "-o OUT.nc), or give a resolution"
        )


def _blocks(cells: Any, dtype: Any) -> Iterator[tuple[list[int], Window, Array]]:
    """Bands, a window and its cells: whole blocks, since a compressed one cannot be amended."""
    *leading, height, width = cells.shape
    steps: list[int] = []
    room = _BANDS_AT_ONCE
    for size in reversed(leading):
        steps.insert(0, min(size, max(room, 1)))
        room //= steps[0]
    bands = np.arange(1, math.prod(leading) + 1).reshape(leading)
    starts = [range(0, size, step) for size, step in zip(leading, steps, strict=True)]
    for top, left in itertools.product(range(0, height, _BLOCK), range(0, width, _BLOCK)):
        for corner in itertools.product(*starts):
            group = tuple(slice(start, start + n) for start, n in zip(corner, steps, strict=True))
            block = cells[(*group, slice(top, top + _BLOCK), slice(left, left + _BLOCK))]
            block = block.reshape(-1, *block.shape[-2:]).astype(dtype, copy=False)
            window = Window(left, top, block.shape[2], block.shape[1])
            yield np.ravel(bands[group]).tolist(), window, block


def _header(file: Any) -> tuple[Any, ...]:
    """What must survive beside the cells. GDAL may respell a CRS or a label."""
    labelled = [bool((text or "").strip()) for text in (*file.descriptions, *file.units)]
    return file.shape, file.transform, bool(file.crs), labelled


def _check_file(path: Path, cells: Any, header: tuple[Any, ...]) -> None:
    """Libtiff only prints its errors, and GDAL reads a block that was never written as nodata."""
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        rasterio.open(path, num_threads="all_cpus") as file,
    ):
        check_written(_header(file) == header, "the header")
        for bands, window, block in _blocks(cells, file.dtypes[0]):
            check_written(is_same(file.read(bands, window=window), block), "the cells")
        for level in range(len(file.overviews(1))):
            with rasterio.open(path, overview_level=level) as overview:
                _check_overview(overview, file)


def _check_overview(overview: Any, file: Any) -> None:
    """A block that was lost on its way has one value throughout, which the cells below lack."""
    down, across = file.height / overview.height, file.width / overview.width
    for _, window in overview.block_windows(1):
        (top, bottom), (left, right) = window.toranges()
        rows = range(int(top * down), min(math.ceil(bottom * down), file.height), _BLOCK)
        columns = range(int(left * across), min(math.ceil(right * across), file.width), _BLOCK)
        for band in file.indexes:
            block = overview.read(band, window=window)
            if (block == 0).all() or np.isnan(block).all():
                below = (
                    file.read(band, window=Window(column, row, _BLOCK, _BLOCK))
                    for row, column in itertools.product(rows, columns)
                )
                is_blank = np.isnan if np.isnan(block.flat[0]) else np.logical_not
                check_written(any(is_blank(part).any() for part in below), "an overview")
