"""Evenly spread points that are the same on every run."""

from functools import lru_cache

import numpy as np
from jaxtyping import Float


@lru_cache(maxsize=64)
def sobol_points(
    dimensions: int, count: int, seed: int = 0
) -> Float[np.ndarray, "dimensions count"]:
    """Scrambled Sobol points in the unit cube."""
    from scipy.stats import qmc  # Slow to import.

    points = qmc.Sobol(dimensions, rng=seed).random_base2(max(count - 1, 1).bit_length())
    points = np.ascontiguousarray(points[:count].T)
    points.flags.writeable = False
    return points
