"""The colours and the blank axes that all plots share."""

from collections.abc import Iterable
from typing import Any
from weakref import WeakKeyDictionary

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.patheffects import withStroke

# From the palettes of Okabe and Ito, and of Paul Tol, which survive colour blindness.
LINES = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#332288", "#999933")
_AREAS = ("#F0E442", "#56B4E9", "#009E73", "#CC79A7", "#0072B2", "#BBCC33", "#99DDFF", "#882255")
# A colour lighter than this suits an area, but a thin line of it is lost on white.
_PALE = 0.75
_EMPTY, _FULL = "#E4E4E4", "#EE7733"
# A figure of our own may grow from its first width, to make room for its legend.
LEAST_WIDTHS: WeakKeyDictionary[Any, float] = WeakKeyDictionary()
HALO = [withStroke(linewidth=4, foreground="white")]


def line_of(place: int) -> dict[str, Any]:
    """The look of a variable's line, by its place in the model: the same in every plot."""
    style, colour = divmod(place, len(LINES))
    return {"color": LINES[colour], "linestyle": ("-", "--", ":", "-.")[style % 4]}


def axes_for(ax: Any, size: tuple[float, float] = (8.5, 5.0)) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # Chooses a backend, which a given Axes does not need.

        figure, made = plt.subplots(figsize=size, layout="constrained")
        LEAST_WIDTHS[figure] = size[0]
        return made
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be a matplotlib Axes; got {ax!r}. Give other options by name.")
    return ax


def require_result(result: Any, maker: str, *attributes: str) -> None:
    if not all(hasattr(result, name) for name in attributes):
        raise TypeError(f"this plot takes the result of {maker}; got {type(result).__name__}.")


def community_colours(labels: Iterable[str], full: str, lines: bool = False) -> dict[str, str]:
    """A colour for each label. The empty and the `full` community always have the same ones."""
    others = [name for name in dict.fromkeys(labels) if name not in ("none", full)]
    extra = mpl.colormaps["cividis"](np.linspace(0.2, 0.9, max(0, len(others) - len(_AREAS))))
    colours = dict(zip(others, [*_AREAS, *map(to_hex, extra)], strict=False))
    colours |= {"none": _EMPTY, full: _FULL}
    if not lines:
        return colours
    return {n: mixed(c, "black", 0.25 * (_lightness(c) > _PALE)) for n, c in colours.items()}


def mixed(colour: str, other: str, share: float) -> str:
    red, green, blue = (1 - share) * np.array(to_rgb(colour)) + share * np.array(to_rgb(other))
    return to_hex((red, green, blue))


def _lightness(colour: str) -> float:
    return float(np.dot(to_rgb(colour), (0.3, 0.59, 0.11)))
