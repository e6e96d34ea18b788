"""Tables of parameter sets that fill ranges evenly."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from stagestruct.ecology.limits import read_ends, require_whole
from stagestruct.equations.names import unknown
from stagestruct.maps.datasets import require_memory


def sobol(
    ranges: Mapping[str, tuple[float, float]],
    count: int,
    *,
    log: str | Iterable[str] = (),
    seed: int = 0,
) -> pd.DataFrame:
    """A table for `scan`, with a row for each of `count` scrambled Sobol points.

    Args:
        ranges: `(low, high)` for each parameter.
        count: The number of rows. A power of two is spread most evenly. A larger sample begins
            with the rows of a smaller one.
        log: The parameters to spread evenly in their logarithm.
        seed: Another seed gives an independent sample.
    """
    from scipy.stats import qmc  # Slow to import.

    if not isinstance(ranges, Mapping) or not ranges:
        raise TypeError("ranges must be a dict of parameters and ranges, as in {'q': (0, 1)}.")
    count = require_whole("count", count, 1)
    require_memory(count, 16 * len(ranges), "Draw fewer.")
    if not isinstance(log, Iterable):
        raise TypeError(f"log must list the names of parameters; got {log!r}.")
    log = [log] if isinstance(log, str) else list(log)
    for name in log:
        if name not in ranges:
            raise ValueError(unknown("parameter", name, ranges, "log names it, but ranges"))
    ends = [_read_range(name, given, name in log) for name, given in ranges.items()]

    engine = qmc.Sobol(len(ranges), rng=require_whole("seed", seed, 0))
    # SciPy warns if its first draw is no power of two.
    unit = np.concatenate([engine.random(1), engine.random(count - 1)])
    for name, (low, high), u in zip(ranges, ends, unit.T, strict=True):
        values = low ** (1 - u) * high**u if name in log else low + u * (high - low)
        np.clip(values, low, high, out=u)
    return pd.DataFrame(unit, columns=list(ranges), copy=False)


def _read_range(name: str, given: tuple[float, float], log: bool) -> tuple[float, float]:
    low, high = read_ends(name, given)
    if log and low <= 0:
        raise ValueError(f"a logarithmic range must be positive, but {name} starts at {low:g}.")
    return low, high
