"""The best fit, with the interval of each unknown, or the reason why it has none."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from stagestruct.arrays import Array, Vector
from stagestruct.engine import progress
from stagestruct.fitting.covariance import LEVEL, Covariance, covariance_at, critical_value
from stagestruct.fitting.descent import descend, polish
from stagestruct.fitting.likelihood import FINE, Likelihood
from stagestruct.fitting.problem import Problem
from stagestruct.fitting.profiles import Ends, walk
from stagestruct.states.failure import warn

# A profile that falls by more than this has found a better fit, from which all starts again.
_BETTER, _MOST_RESTARTS = 0.01, 5
_TO_THE_BOTTOM = 100, 1e-5
# A bound limits an interval if the cost would fall by so much for each unit of going beyond it.
_PRESSING = 1.0
# Two unknowns on ridges lie on the same one if they are at least so correlated.
_SAME_RIDGE, _MOST_NAMED = 0.05, 4
# The cost can fall ever more slowly towards a bound, so that a descent stops short of it. The bound
# is taken if it is better by this.
_SLIGHTLY = 1e-6
_SIDES = "lower", "upper"
_UNRESOLVED = "unresolved: its profile could not be followed to the end"


@dataclass(frozen=True)
class Optimum:
    z: Vector
    cost: float
    covariance: Covariance
    # Where each free parameter's profile ends below, and above; and whether that was on its range.
    ends: Float[Array, "2 free unknowns"]
    is_open: Bool[Array, "2 free"]
    # A row for each unknown.
    table: pd.DataFrame

    @property
    def unresolved(self) -> list[str]:
        return self.table.index[self.table.note == _UNRESOLVED].tolist()


def optimum_from(problem: Problem, z: Vector) -> Optimum:
    likelihood, places = problem.likelihood, np.arange(len(problem.free))
    progress.stage("profiles")
    for _ in range(_MOST_RESTARTS):
        best = polish(likelihood, descend(likelihood, z[None], FINE, *_TO_THE_BOTTOM).z[0])
        covariance = covariance_at(likelihood, best)
        ends = walk(likelihood, best.z[0], covariance.errors, places, critical_value(likelihood))
        here = likelihood(best.z, FINE).cost[0]
        is_short = ends.is_open & (ends.at.cost < here - _SLIGHTLY)
        if ends.lowest.cost[0] > here - _BETTER and not is_short.any():
            break
        z = ends.lowest.z[0]
    if (gain := here - ends.lowest.cost[0]) >= _BETTER:
        warn(
            f"the fit has not converged: a profile found a log-likelihood {gain:.2g} higher. "
            "Narrow the ranges, or free fewer parameters."
        )
    shape = 2, len(places)
    return Optimum(
        best.z[0], float(best.cost[0]), covariance, ends.at.z.reshape(*shape, len(z)),
        ends.is_open.reshape(shape), _table(problem, best.z[0], covariance, ends),
    )  # fmt: skip


def _table(problem: Problem, z: Vector, covariance: Covariance, ends: Ends) -> pd.DataFrame:
    unknowns, count = problem.likelihood.unknowns, len(problem.free)
    values, errors = unknowns.values(z), covariance.errors * unknowns.stretch(z)
    # Starts, which may be many, get the interval of their standard error.
    reach = critical_value(problem.likelihood) * covariance.errors.clip(max=100) * [[-1], [1]]
    limits, is_open = unknowns.values(z + reach), unknowns.on_a_bound(z + reach)
    if problem.likelihood.errors.scatter == "sigma":
        scatters = slice(count, problem.likelihood.shared)
        limits[:, scatters] = values[scatters] * _factors_of_sigma(problem.likelihood)
    for side in (0, 1):
        own = slice(side * count, (side + 1) * count)
        limits[side, :count] = unknowns.values(ends.at.z[own]).diagonal()
        is_open[side, :count] = ends.is_open[own]
    is_bound, on_a_ridge, rows = unknowns.on_a_bound(z), covariance.on_a_ridge, {}
    for k, name in enumerate(problem.names):
        error, (low, high), notes = errors[k], np.where(is_open[:, k], np.nan, limits[:, k]), []
        if on_a_ridge[k]:
            notes = [_ridge(problem, covariance, k)]
        elif k < count and (is_open[:, k] & (limits[:, k] != unknowns.ranges[:, k])).any():
            notes = [_UNRESOLVED]
        elif is_bound[k]:
            side = int(z[k] >= unknowns.bounds[1, k])
            notes = [f"on the {_SIDES[side]} bound of its range"]
            if not is_open[1 - side, k]:
                notes.append(f"the data allow {('up', 'down')[side]} to {limits[1 - side, k]:.3g}")
        elif is_open[:, k].all():
            notes = ["not determined: the data allow its whole range"]
        if notes:
            error = low = high = np.nan
        elif is_open[:, k].any():
            notes = [f"the data set no {_SIDES[int(is_open[1, k])]} limit within its range"]
        elif k < count:
            notes = _set_by_others(problem, ends, k)
        if not unknowns.is_fixed[k]:
            rows[name] = values[k], error, low, high, "; ".join(notes)
    return pd.DataFrame.from_dict(
        rows, "index", columns=["estimate", "error", "low", "high", "note"]
    )


def _factors_of_sigma(likelihood: Likelihood) -> Array:
    """From the chi-squared law, since the estimate is too small by the degrees of freedom lost."""
    samples = likelihood.samples
    counts = np.bincount(
        likelihood.scatter_of[samples.column[samples.place >= 0]],
        minlength=likelihood.shared - len(likelihood.free),
    )
    left = counts * likelihood.degrees_of_freedom / likelihood.count
    return np.sqrt(counts / special.chdtri(left, [[(1 - LEVEL) / 2], [(1 + LEVEL) / 2]]))


def _ridge(problem: Problem, covariance: Covariance, k: int) -> str:
    unit = np.eye(1, len(covariance.alone), k)
    spread = np.sqrt(covariance.expected.variances()[0])
    shared = np.abs(covariance.expected.solve(unit)[0]) > _SAME_RIDGE * spread * spread[k]
    shared[k], names = False, problem.names
    on_it = shared & covariance.on_a_ridge
    others = [names[j] for j in np.flatnonzero(on_it if on_it.any() else shared)]
    if not others:
        return "not determined: it has no effect on what was observed"
    listed = ", ".join(others[:_MOST_NAMED]) + " and others" * (len(others) > _MOST_NAMED)
    return f"not determined: the data cannot tell it from {listed}"


def _set_by_others(problem: Problem, ends: Ends, k: int) -> list[str]:
    free, notes = problem.free, []
    for side, word in enumerate(_SIDES):
        end = ends.at.take([side * len(free) + k])
        presses = problem.likelihood.unknowns.held(end.z, end.gradient)
        presses = (presses & (np.abs(end.gradient) > _PRESSING))[0]
        if names := [name for j, name in enumerate(free) if presses[j] and j != k]:
            notes.append(f"its {word} limit rests on the range of {', '.join(names)}")
    return notes
