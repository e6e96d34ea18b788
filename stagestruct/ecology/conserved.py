"""A conserved sum takes the place of the equation of one of its variables."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from stagestruct.arrays import Scalar
from stagestruct.ecology.diagnosis import FOR_FREQUENCIES, is_conserved
from stagestruct.ecology.limits import as_number
from stagestruct.ecology.populations import largest_closed
from stagestruct.ecology.probes import Probes
from stagestruct.equations.entries import Entries
from stagestruct.equations.user_functions import Formula

Sums = Mapping[str, Sequence[str] | Mapping[str, Any]]
# A wrong sum shows at almost any state.
_STATES = 32


def implied_by(sums: Sums, probes: Probes, living: set[str]) -> dict[str, tuple[str, Formula]]:
    """For each total, the variable that it implies, and that one's formula."""
    if not isinstance(sums, Mapping):
        raise TypeError("conserved takes a dict, as in {'N': ['S', 'I', 'R']}.")
    equations = probes.equations
    terms = {total: _terms(total, given, *equations.entries) for total, given in sums.items()}
    implied: dict[str, tuple[str, Formula]] = {}
    for total, weights in terms.items():
        elsewhere = {name for other, own in terms.items() if other != total for name in own}
        free = [name for name in weights if name not in living | elsewhere]
        if derived := [name for name in weights if name in equations.derived]:
            raise ValueError(f"the sum {total} has {derived[0]}, which is derived.")
        if not free:
            raise ValueError(
                f"the sum {total} needs a variable that is no population, and is in no other sum, "
                "since that one becomes the total less the rest. "
                f"{FOR_FREQUENCIES}."
            )
        name = _never_absent(free, living, probes)
        implied[total] = name, partial(_rest_of, total, weights, name)
        _require_conserved(total, weights, name, probes)
    return implied


def _terms(total: str, given: Any, variables: Entries, parameters: Entries) -> dict[str, Any]:
    parameters.place(total)
    if isinstance(given, str) or not isinstance(given, Sequence | Mapping):
        given = [given]
    weights = given if isinstance(given, Mapping) else dict.fromkeys(given, 1.0)
    for name, weight in weights.items():
        if isinstance(weight, str):
            parameters.place(weight)
        elif not callable(weight) and as_number(f"the weight of {name} in {total}", weight) == 0:
            raise ValueError(f"the weight of {name} in {total} is 0: leave it out.")
    return {entry: weight for name, weight in weights.items() for entry in variables.of(name)}


def _weight(weight: Any, p: Any) -> Scalar:
    return p[weight] if isinstance(weight, str) else weight(p) if callable(weight) else weight


def _rest_of(total: str, weights: Mapping[str, Any], name: str, y: Any, p: Any) -> Scalar:
    others = sum(_weight(weight, p) * y[v] for v, weight in weights.items() if v != name)
    return (p[total] - others) / _weight(weights[name], p)


def _never_absent(free: list[str], living: set[str], probes: Probes) -> str:
    """A difference keeps few digits near 0, so one is chosen that the others drain into."""
    names = np.array(probes.equations.variables, object)
    for name in free:
        others = np.isin(names, [*living, *free]) & (names != name)
        if (largest_closed(probes, others) == others).all():
            return name
    return free[0]


def _require_conserved(total: str, terms: Mapping[str, Any], name: str, probes: Probes) -> None:
    variables, parameters = probes.equations.entries
    p = parameters.namespace(parameters.leaves(probes.p))
    weights = np.array([float(_weight(terms.get(v, 0.0), p)) for v in variables.names])
    # Scaled to the total, since the rates may read it in place of the sum.
    x = np.random.default_rng(0).uniform(0.1, 1, (len(weights), _STATES))
    x[variables.place(name)] += 1
    x *= np.where(weights[:, None] != 0, (p[total] or 1.0) / (weights @ x), 1.0)
    with np.errstate(all="ignore"):
        if not is_conserved(weights, probes.rates(x)):
            raise ValueError(
                f"the sum of {', '.join(terms)} is not conserved: its rates do not cancel. Check "
                f"them, or the weights in conserved={{{total!r}: ...}}."
            )
