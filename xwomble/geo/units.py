"""Units of derived quantities, written as UDUNITS reads them."""

import re

_METRES = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("km", "kilometre", "kilometres", "kilometer", "kilometers"), 1000.0),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
}


def metres_per(unit: str) -> float | None:
    """Metres in a unit of length, or None for a unit that is not recognised."""
    return _METRES.get(unit.strip().lower())


def product(*factors: tuple[str, int]) -> str:
    """The product of units raised to powers. An unknown unit, written empty, is left out."""
    kept = [(unit, power) for unit, power in factors if power and unit not in ("", "1")]
    parts = []
    for unit, power in kept:
        if power != 1:
            parts.append(
                f"{unit}{power}" if re.fullmatch(r"[^\W\d]+", unit) else f"({unit}){power}"
            )
        else:
            parts.append(f"({unit})" if "/" in unit and len(kept) > 1 else unit)
    return " ".join(parts) or "1"
