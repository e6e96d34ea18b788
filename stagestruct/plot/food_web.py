"""A drawing of who eats whom, by trophic level."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch

from stagestruct.ecology.model import Model, system_of
from stagestruct.plot._web_layout import Arrow, arrows, bend, positions
from stagestruct.plot.labels import add_legend, plain
from stagestruct.plot.style import axes_for
from stagestruct.states.equilibria.equilibrium import Equilibrium
from stagestruct.states.responses import responses as signs_of

_RADIUS = 0.25
_ABSENT = "#b5b5b5"
# kind: (colour, line style, text in the legend)
_ARROWS: dict[str, tuple[str, Any, str]] = {
    "feeding": ("#333333", "-", "is eaten by"),
    "recycling": ("#a6761d", ":", "is recycled into"),
    "development": ("#009e73", "--", "matures or reproduces into"),
}
# sign: (colour, marker, text in the legend)
_SIGNS = {1: ("#0072b2", "^", "rises"), 0: ("#555555", "_", "stays"), -1: ("#d55e00", "v", "falls")}
_FILLS = {"resource": "#eeeeee", "population": "#dcecf7", "stage": "#d5f0e5", "absent": "white"}


def web(result: Model | Equilibrium, ax: Axes | None = None, responses: str | None = None) -> Axes:
    """Draw a web, with each variable one level above its highest prey.

    Args:
        result: A model, or an equilibrium, whose absent populations are drawn faint. The links of
            a model made with `ode` are read from its equations.
        ax: Where to draw.
        responses: A parameter. A mark beside each variable of an equilibrium then shows how it
            responds as the parameter rises.
    """
    model = result.model if isinstance(result, Equilibrium) else result
    system = system_of(model, "plot.web")
    absent: set[str] = set()
    signs = {}
    if isinstance(result, Equilibrium):
        lacking = (s for name, s in model.populations.items() if name not in result.community)
        absent = {stage for stages in lacking for stage in stages}
        if responses is not None:
            signs = signs_of(result, responses).drop(list(absent)).to_dict()
    elif responses is not None:
        raise TypeError(
            "responses belong to an equilibrium: pass an item of equilibria(model), not the model."
        )
    flows = arrows(system)
    place = positions(system, flows)
    (left, _), (right, top) = (f(list(place.values()), axis=0) for f in (np.min, np.max))
    ax = axes_for(ax, (0.95 * (right - left) + 4.3, 0.95 * top + 1.6))

    circles = {name: _node(ax, model, name, at, name in absent) for name, at in place.items()}
    for arrow in flows:
        colour, style, _ = _ARROWS[arrow.kind]
        ax.add_patch(
            FancyArrowPatch(
                place[arrow.source],
                place[arrow.target],
                connectionstyle=f"arc3,rad={bend(arrow, flows, place)}",
                patchA=circles[arrow.source],
                patchB=circles[arrow.target],
                arrowstyle="-|>",
                mutation_scale=11,
                color=_ABSENT if absent & {arrow.source, arrow.target} else colour,
                linestyle=style,
            )
            if arrow.source != arrow.target
            else _cannibalism(place[arrow.source], _ABSENT if arrow.source in absent else colour)
        )
    for name, (x, y) in place.items():
        if name in signs:
            ax.add_line(_mark(signs[name], [x + _RADIUS + 0.13], [y], gid=f"response of {name}"))

    ax.set(xlim=(left - 0.7, right + 0.7), ylim=(-0.5, top + 0.5), aspect="equal", xticks=[])
    ax.set(yticks=range(int(top) + 1), ylabel="trophic level")
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    add_legend(ax, _legend(flows, responses, bool(absent)))
    return ax


def _node(ax: Axes, model: Model, name: str, at: tuple[float, float], absent: bool) -> Circle:
    owner = next((n for n, stages in model.populations.items() if name in stages), None)
    role = {None: "resource", name: "population"}.get(owner, "stage")
    ink = _ABSENT if absent else "black"
    circle = Circle(at, _RADIUS, facecolor=_FILLS["absent" if absent else role], edgecolor=ink)
    circle.set(zorder=2, gid=name)
    ax.add_patch(circle)
    lines = [name, f"({owner})"] if role == "stage" else [name]
    size = float(np.clip(40 / max(map(len, lines)), 6, 10 if len(lines) == 1 else 8))
    ax.text(*at, plain("\n".join(lines)), ha="center", va="center", color=ink, fontsize=size)
    return circle


def _cannibalism(at: tuple[float, float], colour: str) -> FancyArrowPatch:
    x, y = at[0] - 0.85 * _RADIUS, at[1]
    ends = (x, y - 0.55 * _RADIUS), (x, y + 0.55 * _RADIUS)
    style = {"connectionstyle": "arc3,rad=-1.8", "arrowstyle": "-|>", "mutation_scale": 9}
    return FancyArrowPatch(*ends, color=colour, shrinkA=0, shrinkB=0, **style)  # type: ignore[arg-type]


def _mark(sign: int, x: list[float], y: list[float], gid: str | None = None) -> Line2D:
    colour, marker, _ = _SIGNS[sign]
    width = 0 if sign else 2.5
    return Line2D(x, y, color=colour, marker=marker, markersize=9, mew=width, ls="", gid=gid)


def _legend(flows: list[Arrow], name: str | None, absent: bool) -> list[tuple[Any, str]]:
    entries = [
        (Line2D([], [], color=colour, linestyle=style), text)
        for kind, (colour, style, text) in _ARROWS.items()
        if any(arrow.kind == kind for arrow in flows)
    ]
    if absent:
        faint = Line2D([], [], color=_ABSENT, marker="o", mfc="white", markersize=10, ls="")
        entries.append((faint, "absent"))
    if name is not None:
        entries += [
            (_mark(s, [], []), f"{text} as {name} rises") for s, (*_, text) in _SIGNS.items()
        ]
    return entries
