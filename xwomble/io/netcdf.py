"""Results and posteriors to CF NetCDF."""

from os import PathLike
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xwomble.geo.crs import Labelled, with_crs
from xwomble.geo.grids import Grid
from xwomble.geo.layout import layout_of
from xwomble.gp.quantities import QUANTITIES
from xwomble.io.labels import UNITLESS, with_loaded_labels
from xwomble.io.staging import Spool, spool, staged

_BLOCK = 512


def to_netcdf(result: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> Path:
    """Write a result or a posterior as compressed CF NetCDF, a chunk at a time.

    Each quantity becomes a variable with its own units. Values are never packed. An earlier
    file of the same name stays whole until the new one is complete.

    Parameters
    ----------
    path : str or path
        The workers of a cluster must share its folder, which for a while holds an uncompressed
        copy of the result too.

    Returns
    -------
    pathlib.Path
    """
    with staged(path) as scratch:
        if isinstance(result, xr.DataArray):
            ds = _by_quantity(_spooled(with_loaded_labels(result), scratch.parent))
        else:
            ds = _spooled(result, scratch.parent)
        ds = _georeferenced(ds.drop_encoding()).assign_attrs(Conventions="CF-1.10")
        for name, variable in ds.variables.items():
            variable.encoding.update(_encoding(variable, name in ds.coords))
        # Only the copy from the spool is left, and the file has one writer.
        with dask.config.set(scheduler="synchronous"):
            ds.to_netcdf(scratch, engine="netcdf4")
    return Path(path)


def _spooled(result: Labelled, folder: Path) -> Labelled:
    """The result with its lazy variables computed together, and read back from the spool."""
    arrays = dict(result.items()) if isinstance(result, xr.Dataset) else {None: result}
    lazy = {name: array for name, array in arrays.items() if array.chunks}
    spools = spool([array.data for array in lazy.values()], folder)
    back = {name: _reread(lazy[name], one) for name, one in zip(lazy, spools, strict=True)}
    return result.assign(back) if isinstance(result, xr.Dataset) else back.get(None, result)


def _reread(array: xr.DataArray, source: Spool) -> Any:
    layer = tuple(1 if dim == "quantity" else size for dim, size in array.sizes.items())
    meta = np.empty((0,) * array.ndim, array.dtype)
    chunks = tuple(_file_chunks(layer))
    data = da.from_array(source, chunks, name=False, fancy=False, meta=meta, getitem=_take)
    return array.copy(deep=False, data=data)


def _take(source: Spool, key: tuple[slice, ...], *_: Any, **__: Any) -> Any:
    return source[key]


def _file_chunks(shape: tuple[int, ...]) -> list[int]:
    """Blocks of about `_BLOCK` squared numbers, filled from the last dimension backwards."""
    chunks: list[int] = []
    room = _BLOCK**2
    for size in reversed(shape):
        chunks.insert(0, max(1, min(size, room, _BLOCK if len(chunks) < 2 else room)))
        room //= chunks[0]
    return chunks


def _by_quantity(array: xr.DataArray) -> xr.Dataset:
    attrs = dict(array.attrs)
    if "quantity" not in array.coords:
        if "units" in array.coords and array["units"].ndim == 0:
            array = array.drop_vars("units").assign_attrs(units=array["units"].item())
        return array.to_dataset(name=str(array.name or "result").replace("/", "_"))
    source = attrs.pop("long_name", attrs.get("variable"))
    attrs.pop("grid_mapping", None)
    variables = {}
    for layer in array.transpose("quantity", ...) if "quantity" in array.dims else [array]:
        name = str(layer["quantity"].item())
        title = QUANTITIES[name].long_name if name in QUANTITIES else name
        own = {"long_name": f"{title} of {source}" if source else title}
        if "units" in layer.coords:
            own["units"] = str(layer["units"].item())
        if "statistic" in layer.coords:
            unitless = np.isin(layer["statistic"], UNITLESS)
            if unitless.all():
                own["units"] = "1"
            elif unitless.any():
                own["comment"] = "probabilities and significance have no units"
        layer = layer.drop_vars(["quantity", "units"], errors="ignore")
        layer.attrs = own
        variables[name] = layer
    return xr.Dataset(variables, attrs=attrs)


def _georeferenced(ds: xr.Dataset) -> xr.Dataset:
    """With a grid mapping that is true of the coordinates as they are now, after any slicing."""
    try:
        layout = layout_of(ds)
    except ValueError:  # a result reduced over space has no georeferencing
        return ds.copy()
    transform = Grid.of(layout).transform if layout.is_grid else None
    return with_crs(ds.copy(), layout.crs, transform)


def _encoding(variable: xr.Variable, is_coordinate: bool) -> dict[str, Any]:
    if is_coordinate:
        return {"_FillValue": None} if variable.dtype.kind == "f" else {}
    if variable.dtype.kind not in "fiu" or variable.ndim == 0 or variable.size == 0:
        return {}
    sizes = [c[0] for c in variable.chunks] if variable.chunks else _file_chunks(variable.shape)
    return {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": tuple(sizes)}
