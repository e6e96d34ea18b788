"""The picture of basins of attraction."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from stagestruct.equations.names import unknown
from stagestruct.plot.labels import add_legend, with_unit
from stagestruct.plot.style import LINES, axes_for, require_result

_MARKERS = "os^Dv"


def basins(
    result: Any, ax: Axes | None = None, *, x: str | None = None, y: str | None = None
) -> Axes:
    """Draw each start in a plane of two biomasses, in the colour of the attractor that it reaches.

    Args:
        result: What `basins` gave.
        ax: Where to draw; by default in a new figure.
        x: The variable or population across, and
        y: the one up. By default the last two variables that vary. If others vary too, the picture
            is a projection, in which basins overlap.
    """
    require_result(result, "basins", "starts", "reached")
    model = result.model
    varied = [name for name, span in result.region.items() if np.ndim(span)]
    spare = [name for name in varied if name not in (x, y)]
    if y is None and (x is not None or len(spare) > 1) and spare:
        y = spare.pop()
    x = spare.pop() if x is None and spare else x
    if x is None:
        x, y = y, None
    across, up = (_biomass(result, name) for name in (x, y))
    ax = axes_for(ax, (8.5, 5.4))
    size = float(np.clip(30_000 / len(result.reached), 2, 30))
    looks = zip(itertools.cycle(LINES), itertools.cycle(_MARKERS))
    groups = [
        (k, *look, f"{words}: {100 * share:.1f} ± {100 * error:.1f}%")
        for k, (words, share, error, look) in enumerate(
            zip(result.labels, result.shares, result.errors, looks, strict=False)
        )
    ]
    if result.unresolved_share:
        groups.append((-1, "black", "X", f"unresolved: {100 * result.unresolved_share:.2g}%"))
    entries = []
    for k, colour, marker, words in groups:
        here = result.reached == k
        ax.scatter(across[here], up[here], size, color=colour, marker=marker, linewidths=0)
        entries.append((Line2D([], [], linestyle="", marker=marker, color=colour), words))
    for which, name, values in (("x", x, across), ("y", y, up)):
        if name is None:
            ax.set_yticks([])
            continue
        scale = "log" if result.log and values.min() > 0 else "linear"
        text = f"starting {with_unit(name, model.units)}"
        ax.set(**{f"{which}label": text, f"{which}scale": scale})
    ax.margins(0.01)
    add_legend(ax, entries)
    return ax


def _biomass(result: Any, name: str | None) -> np.ndarray:
    if name is None:
        # With one variable, starts are spread upwards only so that they can be told apart.
        return np.random.default_rng(0).random(len(result.reached))
    stages = list(result.model.populations.get(name, (name,)))
    if not set(stages) <= set(result.starts):
        known = dict.fromkeys([*result.starts, *result.model.populations])
        raise ValueError(unknown("variable or population", name, known))
    return result.starts[stages].to_numpy().sum(1)
