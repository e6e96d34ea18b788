"""Large webs with allometric rates, for the benchmarks and the tests.

The links are those of the niche model (Williams and Martinez 2000, Nature 404: 180), and the rates
those of Brose, Williams and Martinez (2006, Ecology Letters 9: 1228), with interference.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

_CONNECTANCE, _MASS_RATIO = 0.15, 10.0


def links(size: int, seed: int) -> np.ndarray:
    """`links[i, j]` is true where `i` eats `j`."""
    random = np.random.default_rng(seed)
    niche = np.sort(random.uniform(0, 1, size))
    width = niche * random.beta(1, 1 / (2 * _CONNECTANCE) - 1, size) * (np.arange(size) > 0)
    centre = random.uniform(width / 2, niche)
    return np.abs(niche - centre[:, None]) < width[:, None] / 2


def parameters(eats: np.ndarray) -> dict[str, Any]:
    diet = eats / np.maximum(eats.sum(1, keepdims=True), 1)
    level = np.linalg.lstsq(np.eye(len(eats)) - diet, np.ones(len(eats)), rcond=None)[0]
    mass = _MASS_RATIO ** (level.clip(1, 8) - 1)
    ones = np.ones(len(eats))
    return {"x": 0.314 * mass**-0.25, "K": ones, "B0": 0.5 * ones, "y": 8.0, "c": 1.0}


def rates_of(eats: np.ndarray) -> Callable[[Any, Any], Any]:
    """A function of the biomasses and the parameters, for NumPy or JAX, with a type 3 response."""
    diet = eats / np.maximum(eats.sum(1, keepdims=True), 1)
    basal, consumer = 1.0 * ~eats.any(1), 1.0 * eats.any(1)
    efficiency = np.where(basal, 0.45, 0.85)

    def rates(b: Any, p: Any) -> Any:
        food = diet @ (b * b)
        effort = p["x"] * p["y"] * b / (p["B0"] ** 2 * (1 + p["c"] * b) + food)
        eaten = b * b * (effort @ diet) / efficiency
        return b * (basal * (1 - b / p["K"]) - consumer * p["x"]) + effort * food - eaten

    return rates


def web(size: int, seed: int = 0) -> Any:
    import stagestruct as ss

    eats = links(size, seed)
    return ss.ode(lambda y, p: {"B": rates_of(eats)(y.B, p)}, [("B", size)], parameters(eats))
