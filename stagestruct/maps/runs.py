"""One task of a search for oscillations: runs at some points."""

from typing import NamedTuple

import numpy as np

from stagestruct.arrays import Indices, LaneParameters, LaneStates
from stagestruct.states.attractors.limit_sets import (
    Kind,
    LimitSets,
    alike,
    distinct_sets,
)
from stagestruct.states.attractors.settling import settle
from stagestruct.states.attractors.starts import made_feasible, revived
from stagestruct.states.equilibria.roots import Roots
from stagestruct.states.log_coordinates import Chart

# Steps after which a run that never repeats counts as an oscillation.
_PATIENCE = 4000
# Further runs from an irregular oscillation, which must all stay on it for so many steps. Chaos
# takes about a thousand to part them from starts this far apart.
_TRIALS, _TRIAL_PATIENCE, _NUDGE = 4, 7500, 1e-3
# A seasonal attractor is offered as one state at the turn of a season, which a thin basin may not
# hold in the next cell. So unless it repeats every season, so many more runs start this near.
_BESIDE, _SPREAD = 4, 0.3
# Times a logarithm of biomass, it gives neighbours unrelated phases.
_SCRAMBLING = 1e4


class Runs(NamedTuple):
    chart: Chart
    # The parameters, usual biomasses and equilibria of the points.
    p: LaneParameters
    scale: LaneStates
    roots: Roots
    # Runs start on these oscillations of neighbours, and from these states.
    offered: LimitSets
    point: Indices
    x: LaneStates


def reached(runs: Runs) -> LimitSets:
    """The distinct sets that need runs, and the runs that are unresolved."""
    chart, p, scale, roots, offered, point, x = runs
    known = revived(chart, offered, scale[:, offered.point])
    if seasons := chart.equations.seasons:
        rows = np.flatnonzero(offered.period != seasons.period).repeat(_BESIDE)
        # They differ from cell to cell, but do not depend on which others share the task.
        turns = np.arange(len(known))[:, None] * _BESIDE + np.arange(len(rows)) % _BESIDE
        nudges = _SPREAD * np.cos(turns**2 + _SCRAMBLING * offered.high[:, rows].max(0))
        x, point = (
            np.hstack([known[:, rows] * np.exp(nudges), x]),
            np.r_[offered.point[rows], point],
        )
    x, point = np.hstack([known, x]), np.r_[offered.point, point]
    x, feasible = made_feasible(chart.equations, x, p[:, point])
    point, u, offered = (
        point[feasible],
        chart.encode(x[:, feasible]),
        offered[feasible[: len(offered)]],
    )
    sets = _distinct(
        settle(chart, p, scale, roots, point, u, _PATIENCE, merge=True, nearby=offered)
    )
    # Chaos may be a long transient.
    suspect = sets.kind == Kind.IRREGULAR
    if not suspect.any():
        return sets
    copies = sets[np.flatnonzero(suspect).repeat(_TRIALS)]
    nudge = _NUDGE * np.resize(np.arange(_TRIALS), len(copies))
    u = copies.u + nudge * (copies.resident & chart.is_log[:, None])
    later = settle(chart, p, scale, roots, copies.point, u, _TRIAL_PATIENCE, lasting=True)
    stays = later.oscillates & alike(later, copies)
    left = (later.kind != Kind.UNRESOLVED) & ~stays
    suspect[suspect] = left.reshape(-1, _TRIALS).any(1)
    others = later[left & later.needs_runs | (later.kind == Kind.CYCLE)]
    return _distinct(LimitSets.join(sets[~suspect], others))


def _distinct(sets: LimitSets) -> LimitSets:
    return sets[np.r_[distinct_sets(sets), np.flatnonzero(sets.kind == Kind.UNRESOLVED)]]
