"""Figures with a grid of panels."""

import io
import math
from os import PathLike
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xwomble.io.remote.location import located
from xwomble.io.staging import write_bytes

_DOTS_PER_INCH = 130


def panels(
    count: int, size: tuple[float, float], shown: bool, columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    """A figure with panels of `size` inches. Only one to be `shown` is handed to pyplot."""
    rows = math.ceil(count / (columns or (3 if count in (5, 6, 9) else 2 if count == 4 else 4)))
    columns = columns or math.ceil(count / rows)
    figsize = max(size[0] * columns, 5.5), size[1] * rows + 0.8
    if shown:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=figsize, layout="constrained")
    else:
        figure = Figure(figsize=figsize, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def save(figure: Figure, path: str | PathLike[str], **options: Any) -> None:
    """Write a picture in the format that its name ends with, or else as PNG."""
    kind, picture = located(path).suffix[1:] or "png", io.BytesIO()
    figure.savefig(picture, dpi=_DOTS_PER_INCH, format=kind, **options)
    write_bytes(picture.getvalue(), path)


def plain(text: object) -> str:
    """Users' text, which matplotlib must not take for mathematics."""
    return str(text).replace("$", r"\$")
