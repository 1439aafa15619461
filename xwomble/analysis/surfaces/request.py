"""Which quantities are asked for, and how results are labelled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xwomble.analysis.posterior.dataset import Posterior
from xwomble.analysis.posterior.response_scale import Scale
from xwomble.gp.measures.quantities import QUANTITIES, Direction
from xwomble.gp.process.kernels import Family

_MAX_SITES_SHOWN = 4000  # their coordinates ride along in attrs, for plots
_RECORDED = ("variable", "kernel", "seed", "approximation")


@dataclass(frozen=True)
class Request:
    """Checked quantity names, a unit direction, and the scale, which by default is the link's."""

    names: tuple[str, ...]
    direction: Direction
    scale: Scale | None = None

    @classmethod
    def of(
        cls,
        family: Family,
        quantities: Sequence[str] | str | None,
        direction: Sequence[float] | None,
        linear: bool = False,
        scale: Scale | None = None,
    ) -> "Request":
        unit = unit_vector(direction)
        if quantities is None:
            quantities = [
                name
                for name, quantity in QUANTITIES.items()
                if quantity.order <= family.order
                and (unit is not None or not quantity.directional)
                and (quantity.linear or not linear)
            ]
        names = [quantities] if isinstance(quantities, str) else [str(q) for q in quantities]
        if not names:
            raise ValueError("quantities is empty; name some, or leave it out to get all")
        for name in names:
            if name not in QUANTITIES:
                raise ValueError(
                    f"there is no quantity {name!r}; choose from {', '.join(QUANTITIES)}"
                )
            if QUANTITIES[name].order > family.order:
                raise ValueError(
                    f"{name} needs curvature, which a Matérn surface with nu = {family.nu:.3g} "
                    "does not have; fit with kernel='matern52' or 'gaussian', or keep nu above 2"
                )
            if QUANTITIES[name].directional and unit is None:
                raise ValueError(f"{name} needs direction=(ux, uy)")
            if linear and not QUANTITIES[name].linear:
                raise ValueError(
                    f"{name} is not linear in the surface, so moments() cannot give it; use maps() "
                    "or surfaces().womble.summary(), or leave out --moments"
                )
        return cls(tuple(dict.fromkeys(names)), unit, scale)

    @property
    def through(self) -> str:
        """The link whose inverse the draws go through."""
        return "identity" if self.scale is None else self.scale.through

    def coords(self, posterior: Posterior) -> dict[str, Any]:
        quantities = [QUANTITIES[name] for name in self.names]
        scale = self.scale or Scale.of(posterior)
        units = ["degree" if q.period else scale.units(q.order, q.power) for q in quantities]
        return {"quantity": list(self.names), "units": ("quantity", units)}

    def attrs(self, posterior: Posterior, sites: bool = True) -> dict[str, Any]:
        every = source_attrs(posterior, scale=self.scale)
        attrs = {k: v for k, v in every.items() if sites or not k.startswith("sites")}
        if self.direction is not None:
            attrs["direction"] = np.array(self.direction)
        return attrs


def source_attrs(
    posterior: Posterior, values: bool = False, scale: Scale | None = None
) -> dict[str, Any]:
    """What a result records of its posterior. None of the data's own attrs would be true of it.

    With `values`, enough of the observations to sketch the surface in a picture.
    """
    ds, layout, settings = posterior.ds, posterior.layout, posterior.settings
    attrs = {key: value for key, value in settings.to_attrs().items() if key in _RECORDED}
    long_name = ds["observed"].attrs.get("long_name", settings.variable)
    attrs |= (scale or Scale.of(posterior)).attrs(long_name)
    if values and not ds["observed"].chunks and not posterior.slices:
        step = math.ceil((ds["observed"].size / _MAX_SITES_SHOWN) ** (1 / len(layout.dims)))
        few = ds["observed"].isel({dim: slice(None, None, step) for dim in layout.dims})
        columns = xr.broadcast(few, few[layout.x.name], few[layout.y.name])
        z, x, y = (column.to_numpy()[few.notnull().to_numpy()] for column in columns)
        attrs |= {"sites_x": x, "sites_y": y, "sites_value": z}
    elif not layout.is_grid and layout.x.size <= _MAX_SITES_SHOWN:
        attrs["sites_x"], attrs["sites_y"] = layout.coordinates()
    return attrs


def unit_vector(direction: Sequence[float] | None) -> Direction:
    if direction is None:
        return None
    u = np.asarray(direction)
    if u.shape != (2,) or u.dtype.kind not in "fiu" or not 0 < np.hypot(*u) < np.inf:
        raise ValueError(f"direction must be a vector (ux, uy) other than zero, not {direction!r}")
    ux, uy = u / np.hypot(*u.astype(float))
    return float(ux), float(uy)
