"""The uncertainty of a fit, carried to a threshold, an equilibrium or a cycle."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stagestruct.arrays import Array, Vector
from stagestruct.bifurcations.threshold import Threshold, threshold
from stagestruct.ecology.model import Model
from stagestruct.ecology.system import System
from stagestruct.fitting.covariance import critical_value
from stagestruct.fitting.estimates import Optimum
from stagestruct.fitting.likelihood import FINE
from stagestruct.fitting.problem import Problem
from stagestruct.fitting.profiles import extremes, tangent
from stagestruct.states.cycles.cycle import Cycle, cycle
from stagestruct.states.equilibria.equilibrium import Equilibrium, equilibrium
from stagestruct.states.failure import SolveError, warn
from stagestruct.states.result import solution_of
from stagestruct.states.sensitivity import slopes_and_values

_SOLVERS: dict[type, Callable[..., Any]] = {
    Threshold: threshold, Equilibrium: equilibrium, Cycle: cycle,
}  # fmt: skip
# A result is followed to other parameters in steps, down to this share of the way.
_SHORTEST_STEP = 1 / 256
# A step has jumped to another solution if the slopes at its ends miss a change by more than the
# first share of that change, and the second of the value.
_JUMP = 0.2, 0.01
# A smaller share of a value is rounding.
_SAME = 1e-9
# An end rests on a range if a unit beyond that would move it by this share of the interval.
_RESTS = 0.1


class _Quantities(NamedTuple):
    values: Vector
    # By the coordinates of all unknowns.
    gradients: Array


def _quantities(problem: Problem, result: Any, z: Vector) -> _Quantities:
    (slopes, values), count = (
        slopes_and_values(solution_of(result), problem.free),
        len(problem.free),
    )
    gradients = np.zeros((len(slopes), len(z)))
    gradients[:, :count] = slopes * problem.likelihood.unknowns.stretch(z)[:count]
    return _Quantities(np.asarray(values, float), gradients)


def _joins(old: _Quantities, new: _Quantities, step: Vector) -> bool:
    change, size = new.values - old.values, np.abs(old.values)
    missed = np.abs(change - (old.gradients + new.gradients) @ step / 2)
    return (missed <= _JUMP[0] * np.abs(change) + _JUMP[1] * size + _SAME * size.max()).all()


def _followed(
    problem: Problem, result: Any, here: _Quantities, origin: Vector, z: Vector
) -> _Quantities | None:
    """The result at other values of the free parameters, if it exists there."""
    if np.isnan(z).any():
        return None
    system: System = solution_of(result).system
    free, p, done, step = list(problem.likelihood.free), system.p, 0.0, 1.0
    while done < 1:
        share = min(done + step, 1.0)
        there, new = z + (1 - share) * (origin - z), None
        p[free] = problem.likelihood.unknowns.values(there)[: len(free)]
        with suppress(SolveError):
            trial = _SOLVERS[type(result)](Model(system.at(p)), result)
            new = _quantities(problem, trial, there)
        if new and _joins(here, new, (share - done) * (z - origin)):
            result, here, done, step = trial, new, share, 1.5 * step
        elif (step := (share - done) / 2) < _SHORTEST_STEP:
            return None
    return here


def _require_fitted(problem: Problem, optimum: Optimum, result: Any) -> None:
    if type(result) not in _SOLVERS:
        came = "a list" if isinstance(result, list) else type(result).__name__
        raise TypeError(
            "interval takes one threshold, equilibrium or cycle, such as an item of "
            f"equilibria(fit.model); got {came}."
        )
    system = solution_of(result).system
    if system.equations.fingerprint != problem.likelihood.system.equations.fingerprint:
        raise ValueError("this is a result of another model. Compute it from fit.model.")
    estimates, own = problem.likelihood.unknowns.values(optimum.z), system.plain_params
    for name, estimate in zip(problem.free, estimates, strict=False):
        is_moved = name == getattr(result, "parameter", None)
        if not is_moved and not np.isclose(own[name], estimate, rtol=_SAME, atol=0):
            raise ValueError(
                f"this result has {name}={own[name]:g}, and the fit {estimate:g}. Compute it from "
                "fit.model, in which only parameters that were not fitted may be replaced."
            )


def interval_of(problem: Problem, optimum: Optimum, result: Any) -> pd.DataFrame:
    """The span of each quantity over points on the border of the plausible parameters.

    They are where each quantity, taken as linear, is greatest and least, and the profiles' ends.
    """
    _require_fitted(problem, optimum, result)
    likelihood, labels = problem.likelihood, np.array(solution_of(result).labels(), object)
    best = _quantities(problem, result, optimum.z)
    is_lost = optimum.covariance.along_a_ridge(best.gradients)
    moving = np.flatnonzero(best.gradients.any(1) & ~is_lost)
    own = extremes(likelihood, optimum.z, best.gradients[moving], critical_value(likelihood))
    is_firm = ~optimum.covariance.on_a_ridge[: len(problem.free)]
    points = [*own, *np.vstack(optimum.ends[:, is_firm])]
    found = [_followed(problem, result, best, optimum.z, z) for z in points]
    solved = [(z, at) for z, at in zip([optimum.z, *points], [best, *found], strict=True) if at]
    values = np.array([at.values for _, at in solved])
    limits, is_unknown = np.array([values.min(0), values.max(0)]), np.tile(is_lost, (2, 1))
    if not all(found):
        warn(
            "this result could not be followed to all plausible parameters: it may not exist "
            "there, or their border was not found. The ends that this leaves unknown are NaN. "
            "Scan fit.draws to see how often it exists."
        )
        is_unknown[:, moving] = np.reshape([not at for at in found[: len(own)]], (2, -1))
    if names := optimum.unresolved:
        warn(
            f"the profile of {', '.join(names)} could not be followed to its end, so this interval "
            "may be too narrow. Compare it with a scan of fit.draws."
        )
    if is_lost.any():
        warn(
            f"{', '.join(labels[is_lost])} can change with no change in the fit, and so "
            f"{'has' if is_lost.sum() == 1 else 'have'} no interval. See fit.estimates."
        )
    open_ends = []
    for side, row in np.argwhere(~is_unknown):
        z, at = solved[(values.argmax if side else values.argmin)(0)[row]]
        least = _RESTS * np.ptp(limits[:, row]) + _SAME * np.abs(limits).max()
        for name, onward in _beyond_the_ranges(problem, optimum, z):
            if (2 * side - 1) * at.gradients[row] @ onward > least and not is_unknown[side, row]:
                is_unknown[side, row] = True
                open_ends.append(
                    f"{labels[row]} {('falls', 'rises')[side]} to {limits[side, row]:.3g} "
                    f"where the range of {name} ends"
                )
    if open_ends:
        warn(f"the data leave an interval open, so its end is NaN: {'; '.join(open_ends)}.")
    low, high = np.where(is_unknown, np.nan, limits)
    return pd.DataFrame({"estimate": best.values, "low": low, "high": high}, list(labels))


def _beyond_the_ranges(problem: Problem, optimum: Optimum, z: Vector) -> list[tuple[str, Vector]]:
    """The parameters that only their range stops here, each with the way that all would go on."""
    likelihood, count = problem.likelihood, len(problem.free)
    unknowns, limits = likelihood.unknowns, likelihood.system.intervals[:, list(likelihood.free)]
    ranges = unknowns.ranges[:, :count]
    is_stopped = (np.abs(z - unknowns.bounds) < _SAME)[:, :count] & optimum.is_open
    is_stopped &= (ranges != limits) & (ranges != 0) & ~optimum.covariance.on_a_ridge[:count]
    sides, places = np.nonzero(is_stopped)
    if not len(places):
        return []
    ways = tangent(likelihood, likelihood(np.tile(z, (len(places), 1)), FINE), places)
    return [
        (problem.free[k], (2 * side - 1) * way)
        for side, k, way in zip(sides, places, ways, strict=True)
    ]
