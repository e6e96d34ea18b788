"""Where to start the runs that look for oscillations."""

import numpy as np

from stagestruct.engine.kernel import Kernel
from stagestruct.equations.equations import Equations
from stagestruct.numerics.derivatives import evaluate
from stagestruct.numerics.sampling import sobol_points
from stagestruct.states.attractors.limit_sets import Fates
from stagestruct.states.equilibria.newton import STABLE
from stagestruct.states.equilibria.roots import Roots
from stagestruct.states.log_coordinates import Chart

complete_states = Kernel(lambda equations, _, x, p: evaluate(equations.complete, x, p))


def usual_biomass(roots: Roots, count: int, fallback: np.ndarray) -> np.ndarray:
    """For each of so many points, every variable's largest value at an equilibrium."""
    largest = np.zeros((count, len(fallback)))
    np.maximum.at(largest, roots.point, roots.x.T)
    # Just past its invasion, a population's equilibrium says nothing of how far it can rise.
    return np.where(largest > 0, np.maximum(largest, 1e-2 * fallback), fallback).T


def is_feasible(equations: Equations, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    if not equations.derived:
        return np.ones(x.shape[1], bool)
    return (complete_states(equations, None, x, p) >= 0).all(0)


def made_feasible(
    equations: Equations, x: np.ndarray, p: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """States shrunk until no derived variable is negative, and whether that worked."""
    x, wrong = x.copy(), np.arange(x.shape[1])
    for factor in (0.99, 0.95, 0.8, *[0.5] * 6, *[0.03] * 6, 1.0):
        wrong = wrong[~is_feasible(equations, x[:, wrong], p[:, wrong])]
        x[:, wrong] *= factor
    return x, ~np.isin(np.arange(x.shape[1]), wrong)


def spread_starts(
    scale: np.ndarray, points: np.ndarray, count: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Starts all over the state space. Large cycles pass through corners, so some lie deep."""
    depth = np.resize([2.5, 1.5, 2.5, 7.0], count)
    factors = 10 ** (
        0.3 - depth * sobol_points(len(scale), count, seed) ** np.where(depth > 5, 2, 1)
    )
    return points.repeat(count), scale[:, points].repeat(count, axis=1) * np.tile(
        factors, len(points)
    )


def starts_near(roots: Roots, scale: np.ndarray, invadable: bool) -> tuple[np.ndarray, np.ndarray]:
    """Starts beside the unstable equilibria, with absent populations rare."""
    roots = roots[~roots.has(STABLE) & (invadable | (roots.invaders == 0))]
    push = 1 + 0.03 * np.cos(2.4 * np.arange(len(scale)) + 1)[:, None]
    rare = 1e-5 * scale[:, roots.point]
    # Either side of a saddle.
    sides = [np.where(roots.x > 0, roots.x * factor, rare) for factor in (push, 1 / push)]
    saddle = roots.index < 0
    return np.r_[roots.point, roots.point[saddle]], np.hstack([sides[0], sides[1][:, saddle]])


def revived(chart: Chart, fates: Fates, scale: np.ndarray) -> np.ndarray:
    """States on these oscillations, with their absent populations rare, to start other runs."""
    rare = chart.encode(scale) - 12
    return chart.biomass(np.where(fates.core | ~chart.is_log[:, None], fates.u, rare))
