"""Lengths as a message states them."""

import math

_METRES_PER_KM = 1000
_SIGNIFICANT_FIGURES = 3
#: Units that are words, and so take a plural.
_WORDS = ("degree", "cell", "unit")


def length_text(value: float, unit: str) -> str:
    """A length to three figures, or to a whole unit if that is finer. From 1,000 m it is in km."""
    if unit == "m" and abs(value) >= _METRES_PER_KM - 0.5:
        value, unit = value / _METRES_PER_KM, "km"
    if math.isfinite(value) and abs(value) >= 10 ** (_SIGNIFICANT_FIGURES - 1):
        number = f"{value:,.0f}"
    else:
        number = f"{value:.{_SIGNIFICANT_FIGURES}g}"
    return f"{number} {unit}{'s' * (unit in _WORDS and number != '1')}".rstrip()
