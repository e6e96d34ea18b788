"""Where to start the runs that look for oscillations."""

import numpy as np

from stagestruct.arrays import Indices, LaneMask, LaneParameters, LaneStates, State
from stagestruct.equations.equations import Equations
from stagestruct.numerics.sampling import sobol_points
from stagestruct.states.attractors.limit_sets import LimitSets
from stagestruct.states.equilibria.newton import STABLE
from stagestruct.states.equilibria.roots import Roots
from stagestruct.states.log_coordinates import Chart
from stagestruct.states.rates import complete_states

# Just past its invasion, a population's equilibrium says nothing of how far it can rise. So its
# usual biomass is at least this share of its size over all points.
_LEAST_SHARE = 1e-2
# Gently at first, to keep a start where it was meant to be; in the end by eleven powers of ten.
_SHRINKING = (0.99, 0.95, 0.8, *[0.5] * 6, *[0.03] * 6, 1.0)
# Spread-out starts lie from twice the usual biomass to so many powers of ten below that. Large
# cycles pass through corners, so every fourth start may lie deep.
_TOP, _DEPTHS = 0.3, (2.5, 1.5, 2.5, 7.0)
# A start beside an equilibrium is this share away from it, with absent populations at the second.
_PUSH, _RARE = 0.03, 1e-5
# The same for a start on an oscillation, as a logarithm.
_RARE_LOGARITHM = -12


def usual_biomass(roots: Roots, count: int, fallback: State) -> LaneStates:
    """For each of so many points, every variable's largest value at an equilibrium."""
    largest = np.zeros((count, len(fallback)))
    np.maximum.at(largest, roots.point, roots.x.T)
    return np.where(largest > 0, np.maximum(largest, _LEAST_SHARE * fallback), fallback).T


def is_feasible(equations: Equations, x: LaneStates, p: LaneParameters) -> LaneMask:
    if not equations.derived:
        return np.ones(x.shape[1], bool)
    return (complete_states(equations, None, x, p) >= 0).all(0)


def made_feasible(
    equations: Equations, x: LaneStates, p: LaneParameters
) -> tuple[LaneStates, LaneMask]:
    """States shrunk until no derived variable is negative, and whether that worked."""
    x, wrong = x.copy(), np.arange(x.shape[1])
    for factor in _SHRINKING:
        wrong = wrong[~is_feasible(equations, x[:, wrong], p[:, wrong])]
        x[:, wrong] *= factor
    return x, ~np.isin(np.arange(x.shape[1]), wrong)


def spread_starts(
    scale: LaneStates, points: Indices, count: int, seed: int = 0
) -> tuple[Indices, LaneStates]:
    """Starts all over the state space, and the point of each."""
    depth = np.resize(_DEPTHS, count)
    # Squared, so that only a few variables of a deep start are deep.
    power = np.where(depth == max(_DEPTHS), 2, 1)
    factors = 10 ** (_TOP - depth * sobol_points(len(scale), count, seed) ** power)
    return points.repeat(count), scale[:, points].repeat(count, axis=1) * np.tile(
        factors, len(points)
    )


def starts_near(roots: Roots, scale: LaneStates, invadable: bool) -> tuple[Indices, LaneStates]:
    """Starts beside the unstable equilibria, with absent populations rare."""
    roots = roots[~roots.has(STABLE) & (invadable | (roots.invaders == 0))]
    push = 1 + _PUSH * np.cos(2.4 * np.arange(len(scale)) + 1)[:, None]
    rare = _RARE * scale[:, roots.point]
    # Either side of a saddle.
    sides = [np.where(roots.x > 0, roots.x * factor, rare) for factor in (push, 1 / push)]
    saddle = roots.index < 0
    return np.r_[roots.point, roots.point[saddle]], np.hstack([sides[0], sides[1][:, saddle]])


def revived(chart: Chart, limit_sets: LimitSets, scale: LaneStates) -> LaneStates:
    """States on these oscillations, with their absent populations rare, to start other runs."""
    rare = chart.encode(scale) + _RARE_LOGARITHM
    return chart.biomass(np.where(limit_sets.resident | ~chart.is_log[:, None], limit_sets.u, rare))
