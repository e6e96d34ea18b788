"""The picture of a table of sensitivities."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stagestruct.plot.labels import plain
from stagestruct.plot.style import axes_for

# Shares of the largest value: below one is rounding error, and above the other a cell is dark.
_ROUNDING, _DARK = 1e-15, 0.6


def sensitivity(result: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the table that `sensitivity` gives: red where a value rises, and blue where it falls."""
    if not isinstance(result, pd.DataFrame):
        raise TypeError(f"this plot takes the result of sensitivity; got {type(result).__name__}.")
    if result.empty:
        raise ValueError("the table of sensitivities is empty.")
    values = result.to_numpy(dtype=float).T
    ax = axes_for(ax, (2.6 + 0.8 * values.shape[1], max(2.8, 1.2 + 0.3 * len(values))))
    finite = np.isfinite(values)
    most = np.abs(values[finite]).max(initial=0) or 1.0
    image = ax.imshow(values, cmap="RdBu_r", vmin=-most, vmax=most, aspect="auto")
    for row, column in np.argwhere(finite).tolist():
        # Anything smaller is rounding error.
        value = values[row, column] if abs(values[row, column]) > _ROUNDING * most else 0.0
        colour = "white" if abs(value) > _DARK * most else "black"
        ax.text(column, row, f"{value:.3g}", ha="center", va="center", color=colour, size="small")
    ax.set_xticks(range(values.shape[1]), map(plain, result.index))
    ax.set_yticks(range(len(values)), map(plain, result.columns))
    ax.set(xlabel="response of", ylabel="parameter")
    elasticity = result.attrs.get("elasticity")
    meaning = "elasticity (% for each %)" if elasticity else "change for each unit of the parameter"
    ax.figure.colorbar(image, ax=ax, label=meaning)
    return ax
