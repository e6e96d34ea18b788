"""The smallest change of several parameters that ends a state's stability."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from stagestruct.bifurcations.nearest.search import NearestSearch
from stagestruct.bifurcations.threshold import Threshold, as_threshold
from stagestruct.ecology.limits import as_number
from stagestruct.ecology.tabular import Tabular
from stagestruct.engine.progress import shows_progress
from stagestruct.equations.names import label, require_distinct
from stagestruct.states.equilibria.equilibrium import Equilibrium, steady_state_of
from stagestruct.states.failure import SolveError, warn


@dataclass(frozen=True, repr=False, eq=False)
class NearestThreshold(Tabular):
    """A local optimum: the nearest point of each threshold that probes met, and the best of those.

    A threshold that lies between all probes could be nearer.

    Attributes:
        distance: The Euclidean norm of the parameters' log ratios.
        direction: Those log ratios, divided by the distance.
        params: The parameters' values at the threshold.
        threshold: The threshold met.
        description: What happens there, as in `"P1 is lost"`.
        status: `"ok"`, or why this point is no optimum. It is then where a probe met the
            threshold, and `distance` is only an upper bound.
        unresolved: Each reason to doubt that nothing nearer was met, as in the warning.
    """

    distance: float
    direction: pd.Series
    params: Mapping[str, float]
    threshold: Threshold
    description: str
    status: str = "ok"
    unresolved: list[str] = field(default_factory=list)

    @property
    def kind(self) -> str:
        """`"invasion"`, `"fold"` or `"hopf"`. The loss of a member is its invasion threshold."""
        return self.threshold.kind

    def to_frame(self) -> pd.DataFrame:
        """A row for each parameter."""
        factor = np.exp(self.distance * self.direction)
        return pd.DataFrame(
            {"direction": self.direction, "factor": factor, "value": dict(self.params)}
        )

    def _title(self) -> str:
        met = f"{self.description}, at distance {self.distance:.6g}"
        claim = "a local optimum" if self.status == "ok" else "only an upper bound"
        doubts = (f"Unresolved: {why}" for why in self.unresolved)
        return "\n".join([f"Nearest threshold ({claim}): {met}", *doubts])


@shows_progress
def nearest_threshold(
    equilibrium: Equilibrium,
    names: str | Iterable[str],
    *,
    reach: float = 7.0,
    progress: bool | None = None,
) -> NearestThreshold:
    """The smallest relative change of some parameters, together, that ends a state's stability.

    Probes in many directions meet invasions, folds, Hopf points and the loss of members. From the
    nearest meetings with each, a gradient method finds the nearest point. So the answer is a local
    optimum. Where that method fails, an `UnresolvedWarning` and the result say so.

    Args:
        equilibrium: A stable equilibrium.
        names: The parameters that may change. Each keeps its sign, and stays within its bounds.
        reach: The greatest distance searched, as the Euclidean norm of log ratios.
        progress: Show progress. By default after a second, on a terminal and in a notebook.
    """
    state = steady_state_of(equilibrium, "nearest_threshold")
    model, names = equilibrium.model, state.system.expanded(names)
    require_distinct("parameter", names)
    if not names or as_number("reach", reach) <= 0:
        raise ValueError("nearest_threshold needs at least one parameter, and a positive reach.")
    for name in names:
        if model.params[name] == 0:
            raise ValueError(f"{name} is 0, so it has no relative change. Leave it out.")
    if not equilibrium.stable:
        raise ValueError(f"the equilibrium of {label(equilibrium.community)} is not stable.")
    state.require_regular()

    search = NearestSearch(state, names, reach)
    met = search.candidates()
    outcomes = search.optima(met)
    best, failure = outcomes[0] if outcomes else (None, None)
    found = search.threshold_at(best) if best else None
    if best is None or found is None:
        cause = f"the search ended where {met[0].words}" if met else "the state stays stable"
        raise SolveError(f"no threshold was found within a distance of {reach:g}: {cause}.")
    doubts = [
        f"'{e.words}' was met at distance {search.distance(e):.4g} and may lie nearer, as {why}"
        for e, why in outcomes
        if why
    ]
    if met[0].guess is None and (nearer := search.distance(met[0])) < search.distance(best):
        doubts.append(f"nearer than the threshold, at distance {nearer:.4g}, {met[0].words}")
    if doubts:
        warn(f"nearest_threshold is unresolved: {'; '.join(doubts)}.")
    ratios = search.ratios(found.system.p)[search.positions]
    distance = float(np.linalg.norm(ratios))
    params = {name: found.system.params[name] for name in names}
    direction = pd.Series(ratios / distance, names)
    threshold, status = as_threshold(found), failure or "ok"
    return NearestThreshold(distance, direction, params, threshold, best.words, status, doubts)
