"""Diagrams side by side, as both chapters of the thesis show them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

import stagestruct as ss


def panels(diagrams: Mapping[str, ss.Diagram], variables: Sequence[str]) -> Figure:
    """A column for each titled diagram and a row for each variable, with one legend.

    They show the stable states, and the unstable equilibria of the full community.
    """
    size = max(3.3 * len(diagrams), 7), 1.7 * len(variables) + 1
    figure = plt.figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(variables), len(diagrams), sharex="col", squeeze=False)
    keys: dict[str, Any] = {}
    for column, (title, diagram) in zip(axes.T, diagrams.items(), strict=True):
        everyone = tuple(diagram.model.populations)
        full = [b for b in diagram.branches if (b.kind, b.community) == ("equilibrium", everyone)]
        for ax, name in zip(column, variables, strict=True):
            legend = ss.plot.diagram(diagram, ax, variable=name, unstable=False).get_legend()
            if legend:
                words = [text.get_text() for text in legend.get_texts()]
                keys |= zip(words, legend.legend_handles, strict=True)
                legend.remove()
            for branch in (b for b in full if not b.stable.all()):
                # Where it is stable, the solid line covers this one.
                (dashed,) = ax.plot(branch.values, branch[name], "--", c="0.4", lw=0.9, zorder=1)
                keys[f"unstable equilibrium of {'+'.join(everyone)}"] = dashed
        column[0].set_title(title)
    plt.setp(axes[:-1].ravel(), xlabel="")
    plt.setp(axes[:, 1:].ravel(), ylabel="")
    ncols = int(size[0] / 2.2)
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=ncols, frameon=False)
    return figure
