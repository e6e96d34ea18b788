"""Where to start the runs that look for oscillations."""

import numpy as np

from stagestruct.arrays import Indices, LaneMask, LaneParameters, LaneStates, State
from stagestruct.ecology.system import System
from stagestruct.equations.equations import Equations
from stagestruct.numerics.sampling import sobol_points
from stagestruct.states.attractors.limit_sets import Kind, LimitSets
from stagestruct.states.attractors.rarity import RARE
from stagestruct.states.equilibria.newton import STABLE
from stagestruct.states.equilibria.roots import Roots
from stagestruct.states.log_coordinates import Chart
from stagestruct.states.rates import complete_states
from stagestruct.states.runs.segments import integrate_segments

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
# A signed variable that is nearer to 0 at every equilibrium says nothing of its size.
_AT_ZERO = 1e-9
# The share of the populations that a start turns from common to rare, or the other way.
_TURNED = 0.25
# Runs that only look for the size of the biomasses: their starts, their steps and their tolerance.
_LEVELS, _SCALING_STEPS, _ROUGH = np.array([1e-6, 1.0]), 250, 1e-2


def usual_biomass(equations: Equations, roots: Roots, count: int, fallback: State) -> LaneStates:
    """For each of so many points, every variable's largest value at an equilibrium."""
    largest, fallback = np.zeros((len(fallback), count)), fallback[:, None]
    for own, x, is_signed in zip(largest, roots.x, equations.is_signed, strict=True):
        # A signed variable counts as far above 0 as it is from 0.
        np.maximum.at(own, roots.point, np.maximum(x, 1 / x) if is_signed else x)
    return np.where(largest > 0, np.maximum(largest, _LEAST_SHARE * fallback), fallback)


def scale_from_runs(system: System) -> State:
    """The usual biomasses, from where a few runs have got to. Units are the user's."""
    equations, chart = system.equations, Chart(system.equations)
    x = np.where(equations.is_signed[:, None], 1.0, _LEVELS)
    p, zero = system.p[:, None].repeat(len(_LEVELS), 1), np.zeros(len(_LEVELS))
    u = chart.encode(made_feasible(equations, x, p)[0])
    u = integrate_segments(
        equations, _SCALING_STEPS, u, p, zero, zero + np.inf, zero + _ROUGH, u > np.inf, zero,
        zero.astype(int),
    ).u  # fmt: skip
    ends = np.nan_to_num(complete_states(equations, chart.biomass(u), p), posinf=0).max(1)
    is_common = ends > np.exp(-RARE) * ends.max()
    return np.where(is_common, ends, np.median(ends[is_common]) if is_common.any() else 1.0)


def is_feasible(equations: Equations, x: LaneStates, p: LaneParameters) -> LaneMask:
    if not equations.derived:
        return np.ones(x.shape[1], bool)
    return (complete_states(equations, x, p) >= 0).all(0)


def made_feasible(
    equations: Equations, x: LaneStates, p: LaneParameters
) -> tuple[LaneStates, LaneMask]:
    """States shrunk until no derived variable is negative, and whether that worked."""
    if not equations.derived:
        return x, np.ones(x.shape[1], bool)
    x, wrong = x.copy(), np.arange(x.shape[1])
    for factor in _SHRINKING:
        wrong = wrong[~is_feasible(equations, x[:, wrong], p[:, wrong])]
        x[:, wrong] *= factor
    return x, ~np.isin(np.arange(x.shape[1]), wrong)


def spread_starts(
    equations: Equations, scale: LaneStates, points: Indices, count: int, seed: int = 0
) -> tuple[Indices, LaneStates]:
    """Starts all over the state space, and the point of each."""
    depth = np.resize(_DEPTHS, count)
    # Squared, so that only a few variables of a deep start are deep.
    power = np.where(depth == max(_DEPTHS), 2, 1)
    u, usual = sobol_points(len(scale), count, seed), scale[:, points].repeat(count, axis=1)
    x = usual * np.tile(10 ** (_TOP - depth * u**power), len(points))
    rows = equations.signed
    side = np.tile(2 * u[rows] - 1, len(points))
    x[rows] = np.exp(np.arcsinh(10**_TOP * side * signed_reach(usual[rows])))
    return points.repeat(count), x


def signed_reach(usual: LaneStates) -> LaneStates:
    """How far from 0 signed variables go at the equilibria, in units of their stated size."""
    reach = np.abs(np.sinh(np.log(usual)))
    return np.where(reach > _AT_ZERO, reach, 1.0)


def attracts(equations: Equations, roots: Roots) -> LaneMask:
    """With seasons, the roots are those of the averaged model, and none does."""
    return roots.has(STABLE) & (not equations.seasons)


def starts_near(
    equations: Equations, roots: Roots, scale: LaneStates, invadable: bool
) -> tuple[Indices, LaneStates]:
    """Starts beside the equilibria that are no attractors, with absent populations rare."""
    roots = roots[~attracts(equations, roots) & (invadable | (roots.invaders == 0))]
    push = 1 + _PUSH * np.cos(2.4 * np.arange(len(scale)) + 1)[:, None]
    # A stable one of an averaged model may have a smaller basin than that.
    push = np.where(roots.has(STABLE), 1.0, push)
    rare = _RARE * scale[:, roots.point]
    # Either side of a saddle.
    sides = [np.where(roots.x > 0, roots.x * factor, rare) for factor in (push, 1 / push)]
    saddle = roots.index < 0
    starts = [(roots.point, sides[0]), (roots.point[saddle], sides[1][:, saddle])]
    # Where several are absent whose ratios matter, each is also far rarer than the others.
    groups = equations.members[equations.in_ratios]
    absent = ~(groups @ (roots.x > 0))
    for stages, lacks in zip(groups, absent & (absent.sum(0) > 1), strict=True):
        starts.append(
            (roots.point[lacks], (sides[0] * np.where(stages, _RARE, 1.0)[:, None])[:, lacks])
        )
    point, x = map(np.hstack, zip(*starts, strict=True))
    return point, x


def with_others_let_in(x: LaneStates, scale: State, count: int, seed: int) -> LaneStates:
    """So many starts from these states: some members are made rare, and some absent ones common."""
    x = x[:, np.arange(count) % x.shape[1]]
    turned = np.random.default_rng(seed).random(x.shape) < _TURNED
    return np.where((x > 0) & ~turned, x, np.where((x == 0) & turned, 1.0, _RARE) * scale[:, None])


def revived(chart: Chart, limit_sets: LimitSets, scale: LaneStates) -> LaneStates:
    """States on these sets, with their absent populations rare, to start other runs."""
    rare = chart.encode(scale) + _RARE_LOGARITHM
    kept = limit_sets.resident | ~chart.is_log[:, None] | (limit_sets.kind == Kind.COLLAPSE)
    return chart.biomass(np.where(kept, limit_sets.u, rare))
