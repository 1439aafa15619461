"""Recognising coordinates by their names and CF attributes."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

_LONGITUDE = ("longitude", "lon", "long", "lng")
_LATITUDE = ("latitude", "lat")
_USUAL = (
    (("x",), ("y",)),
    (("easting", "eastings", "east"), ("northing", "northings", "north")),
    (_LONGITUDE, _LATITUDE),
)
_STANDARD_NAMES = {
    "projection_x_coordinate": "X",
    "projection_y_coordinate": "Y",
    "longitude": "X",
    "latitude": "Y",
    "grid_longitude": "X",
    "grid_latitude": "Y",
}
_DEGREES = re.compile(r"degrees?_?(?:(e|east)|(n|north))?", re.IGNORECASE)


def usual_pair(names: Iterable[Hashable]) -> tuple[Hashable, Hashable] | None:
    """The x and y among these names, in any case; projected ones come before lon/lat."""
    names = list(names)
    for spellings in _USUAL:
        x, y = ([n for n in names if str(n).strip().lower() in axis] for axis in spellings)
        if len(x) == len(y) == 1:
            return x[0], y[0]
    return None


def cf_axis(attrs: Mapping[Hashable, Any]) -> str | None:
    """``"X"`` or ``"Y"`` if CF attributes mark a horizontal coordinate."""
    if str(attrs.get("axis")).upper() in ("X", "Y"):
        return str(attrs["axis"]).upper()
    degrees = _DEGREES.fullmatch(str(attrs.get("units")))
    if degrees and any(degrees.groups()):
        return "X" if degrees[1] else "Y"
    return _STANDARD_NAMES.get(str(attrs.get("standard_name")))


def says_degrees(name: Hashable, attrs: Mapping[Hashable, Any]) -> bool:
    """Whether a coordinate's name or attributes call it a longitude or a latitude."""
    if _DEGREES.fullmatch(str(attrs.get("units"))):
        return True
    text = f"{name} {attrs.get('standard_name', '')}"
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())
    return any(word in (*_LONGITUDE, *_LATITUDE) for word in words)
