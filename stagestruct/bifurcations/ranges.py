"""Reading the ranges of one or two parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stagestruct.ecology.limits import read_ends
from stagestruct.ecology.system import System


def read_range(system: System, name: str, given: Any) -> tuple[float, float]:
    system.position(name)
    low, high = read_ends(name, given)
    system.check({name: np.linspace(low, high, 33)})
    return low, high


def read_plane(system: System, ranges: Any) -> dict[str, tuple[float, float]]:
    if not isinstance(ranges, Mapping) or len(ranges) != 2:
        raise ValueError(
            "a plane takes ranges for two parameters, as in {'x': (0, 1), 'y': (0, 2)}."
        )
    spans = {name: read_range(system, name, span) for name, span in ranges.items()}
    system.check(
        dict(zip(spans, np.ix_(*(np.linspace(*s, 33) for s in spans.values())), strict=True))
    )
    return spans
