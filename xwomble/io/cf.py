"""Results as CF datasets: a variable for each quantity, and a grid mapping."""

import numpy as np
import xarray as xr

from xwomble.geo.crs import with_crs
from xwomble.geo.grids import grid_of
from xwomble.geo.layout import layout_of
from xwomble.gp.measures.gradient_ratios import COMPARISONS
from xwomble.gp.measures.quantities import QUANTITIES
from xwomble.io.labels import UNITLESS, with_loaded_labels


def as_cf(result: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Without any packing or other encoding of the source."""
    ds = _by_quantity(with_loaded_labels(result)) if isinstance(result, xr.DataArray) else result
    return _georeferenced(ds.drop_encoding()).assign_attrs(Conventions="CF-1.10")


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
        title = QUANTITIES[name].long_name if name in QUANTITIES else COMPARISONS.get(name, name)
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
    transform = grid_of(layout).transform if layout.is_grid else None
    ds = ds.copy()
    # An uneven grid gets no new transform, and the old one may be under any name.
    for variable in ds.variables.values():
        variable.attrs.pop("GeoTransform", None)
    return with_crs(ds, layout.crs, transform)
