"""Labels and legends in which the names that users chose stay text."""

from collections.abc import Iterable, Mapping
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.patches import Rectangle

from stagestruct.plot.style import LEAST_WIDTHS

_MOST_ROWS = 26
# The inches that a new figure has for its legend.
_ROOM = 3.6


class Swatch:
    """A legend's sample of an area that is filled in layers, each with a patch's settings."""

    def __init__(self, layers: list[dict[str, Any]]) -> None:
        self.layers = layers


class _SwatchHandler:
    # matplotlib's own handler of patches loses the width of hatching.
    def legend_artist(self, _legend: Legend, swatch: Swatch, _size: float, box: Any) -> Artist:
        for layer in swatch.layers:
            corner = -box.xdescent, -box.ydescent
            box.add_artist(Rectangle(corner, box.width, box.height, linewidth=0, **layer))
        return box.get_children()[0]


def plain(text: Any) -> str:
    """Text that matplotlib draws as it stands: a `$` starts no formula.

    A legend that collects its own entries skips those with a leading `_`: use `add_legend`.
    """
    return str(text).replace("$", r"\$")


def with_unit(name: str, units: Mapping[str, str]) -> str:
    return plain(f"{name} ({units[name]})" if units.get(name) else name)


def add_legend(ax: Axes, entries: Iterable[tuple[Any, str]], extend: bool = False) -> Legend | None:
    """A legend of (handle, text) pairs beside the axes. `extend` keeps the earlier entries."""
    entries = [*(getattr(ax.get_legend(), "_entries", ()) if extend else ()), *entries]
    if not entries:
        return None
    handles: list[Artist] = [handle for handle, _ in entries]
    legend = ax.legend(
        handles,
        ["name"] * len(entries),
        handler_map={Swatch: _SwatchHandler()},
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        borderaxespad=0,
        frameon=False,
        fontsize="small",
        handlelength=2.6,
        handleheight=1.5,
        labelspacing=0.3,
        ncols=-(-len(entries) // _MOST_ROWS),
    )
    # Set afterwards, since some versions of matplotlib drop a label that begins with "_".
    for shown, (_, text) in zip(legend.get_texts(), entries, strict=True):
        shown.set_text(plain(text))
    legend._entries = entries  # type: ignore[attr-defined]  # noqa: SLF001
    figure: Any = ax.figure
    if figure in LEAST_WIDTHS:
        width = legend.get_window_extent().width / figure.dpi
        if width > _ROOM:
            figure.set_figwidth(max(figure.get_figwidth(), LEAST_WIDTHS[figure] + width - _ROOM))
    return legend
