"""`equilibria`, `equilibrium`, and the result that they give."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Complex

from stagestruct.arrays import Array, Matrix, Scalar
from stagestruct.ecology.limits import is_traced
from stagestruct.ecology.model import Model, system_of
from stagestruct.ecology.tabular import Results, beside
from stagestruct.engine.progress import shows_progress
from stagestruct.equations.names import label
from stagestruct.states import communities
from stagestruct.states.biomasses import (
    by_name,
    changed_parameters,
    community_of,
    read_state,
    value_of,
)
from stagestruct.states.equilibria.lines import lines_of_equilibria
from stagestruct.states.equilibria.newton import FOUND, SINGULAR
from stagestruct.states.equilibria.roots import Roots, ranked
from stagestruct.states.equilibria.search import doubts, search_one
from stagestruct.states.equilibria.steady_state import SteadyState, solve_near
from stagestruct.states.failure import DOUBTS, Doubt, SolveError, warn
from stagestruct.states.result import Result, is_single, solution_of


class Equilibrium(Result, eqx.Module):
    """A steady state. `eq["J"]` is a variable's biomass, and `eq["C"]` a population's.

    Attributes:
        model: The model, with the parameter values at which this is an equilibrium.
    """

    model: Model
    _solution: SteadyState

    def __getitem__(self, name: str) -> Scalar:
        return value_of(self._solution.system, self._solution.x, name)

    @property
    def community(self) -> tuple[str, ...]:
        """The populations present. Under a JAX transformation, a mask of them."""
        return community_of(self._solution.system, self._solution.mask)

    @property
    def kind(self) -> str:
        """`"equilibrium"`."""
        return "equilibrium"

    @property
    def mean(self) -> Mapping[str, Scalar]:
        """The biomass of each variable and population, as for any other attractor."""
        system = self._solution.system
        return by_name(system, self._solution.x @ system.totals.T)

    @property
    def minimum(self) -> Mapping[str, Scalar]:
        """The same as `mean`."""
        return self.mean

    @property
    def maximum(self) -> Mapping[str, Scalar]:
        """The same as `mean`."""
        return self.mean

    @property
    def status(self) -> str:
        """`"ok"`, or why the values are NaN. While traced, a number that is 0 for ok."""
        return self._solution.status

    @property
    def stable(self) -> bool:
        """Whether all small disturbances die away, invasions by absent populations too."""
        stable = self._solution.stable
        return stable if is_traced(stable) or np.ndim(stable) else bool(stable)

    @property
    def jacobian(self) -> Matrix:
        """The Jacobian of the variables that have an equation, absent ones too."""
        return self._solution.jacobian

    @property
    def eigenvalues(self) -> Complex[Array, " dynamic"]:
        """Those of the Jacobian, in falling order of their real parts."""
        return self._solution.eigenvalues

    @property
    def return_rate(self) -> Scalar:
        """Minus the largest real part of an eigenvalue: positive if the state is stable."""
        return -self.eigenvalues.real.max(-1)

    @property
    def reactivity(self) -> Scalar:
        """The fastest growth of a disturbance: the largest eigenvalue of `(J + J.T) / 2`."""
        return self._solution.spectrum(lambda xp, a: xp.linalg.eigvalsh((a + a.mT) / 2)).max(-1)

    def to_frame(self) -> pd.DataFrame:
        """A table of one row."""
        return pd.DataFrame([self._row()])

    def _row(self) -> dict[str, Any]:
        facts = {"community": label(self.community), "stable": self.stable}
        biomass = zip(self.model.variables, np.asarray(self._solution.x).tolist(), strict=True)
        return beside(facts, biomass, "biomass")


def equilibrium(model: Model, near: Any, *, throw: bool = True) -> Equilibrium:
    """The equilibrium that has the same community as `near`, and lies close to it.

    It works under `jit`, `vmap`, `grad` and `jacfwd`, to any order.

    Args:
        model: The model.
        near: An equilibrium, or a dict of biomasses. A population left out is absent.
        throw: If false, and always under a JAX transformation, a failure gives NaN values and a
            reason in `.status` instead of a `SolveError`.
    """
    system = system_of(model)
    x = read_state(system, near, "near", guess=True)
    if isinstance(near, Equilibrium):
        mask = solution_of(near).mask
    else:
        mask = (system.equations.members & (x > 0)).any(1)
    found = solve_near(system, x, mask)
    if throw and not is_traced(found) and not found.flags & FOUND:
        raise SolveError(
            f"no equilibrium of {label(system.community(mask))} near the guess"
            f"{changed_parameters(system, near)}. It may have vanished in a fold, or lost a "
            "member; equilibria(model) lists those that exist."
        )
    return Equilibrium(model, found)


@shows_progress
def equilibria(model: Model, *, progress: bool | None = None) -> Results[Equilibrium]:
    """Every non-negative equilibrium, stable or not, ordered by community.

    If the list cannot be trusted to be complete, an `UnresolvedWarning` and its `.unresolved` say
    why. A line of equilibria is represented by one of its points.

    Args:
        model: The model.
        progress: Show progress. By default after a second, on a terminal and in a notebook.
    """
    system = system_of(model, "equilibria")
    search, roots = search_one(system)
    doubt = Doubt(doubts(roots, 1)[0])
    reasons = [DOUBTS[doubt]] if doubt else []
    lines = lines_of_equilibria(search, system.p[:, None], roots)
    if len(lines):
        names = (label(communities.names(system, c)) for c in np.unique(lines.community))
        reasons.append(
            f"the equilibria of {' and of '.join(names)} are not isolated but form a line, since "
            "a member neither gains nor loses at any biomass"
        )
    roots = Roots.join(roots, lines)
    repeats = roots.has(SINGULAR)
    repeats[np.flatnonzero(repeats)[np.unique(roots.community[repeats], return_index=True)[1]]] = 0
    roots = roots[~repeats]
    if reasons:
        warn(f"equilibria is unresolved: {'; '.join(reasons)}.")
    found = [Equilibrium(model, SteadyState.of(system, roots, row)) for row in ranked(roots)]
    return Results("Equilibria", found, reasons)


def steady_state_of(given: object, caller: str) -> SteadyState:
    """Raise unless `given` is one equilibrium, with values."""
    state = solution_of(given)
    if not isinstance(state, SteadyState) or not is_single(state):
        raise TypeError(
            f"{caller} takes one equilibrium, such as an item of equilibria(model), outside any "
            f"JAX transformation; got {type(given).__name__}."
        )
    state.require_values()
    return state
