"""Concluding from the equations which variables are populations."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool
from scipy.sparse.csgraph import connected_components

from stagestruct.arrays import Array
from stagestruct.ecology.probes import Probes

_Groups = dict[str, tuple[str, ...]]
_Mask = Bool[Array, " variables"]


def find_populations(
    probes: Probes, declared: Mapping[str, tuple[str, ...]], resources: Sequence[str]
) -> _Groups:
    """Those declared, the variables that stay at zero, and those that do so only together."""
    equations = probes.equations
    names, roles = equations.variables, equations.roles
    taken = {*resources, *roles.signed, *equations.derived, *roles.absorbing}
    taken.update(stage for stages in declared.values() for stage in stages)
    candidates = {**declared, **{v: (v,) for v in names if v not in taken}}
    unsure = [name for name, group in candidates.items() if not equations.factors_out(group)]
    masks = np.array([np.isin(names, candidates[name]) for name in unsure], bool).reshape(
        -1, len(names)
    )
    fed = {
        name for name, closed in zip(unsure, _are_closed(probes, masks), strict=True) if not closed
    }
    for name, stages in declared.items():
        if not stages or name in fed:
            raise ValueError(
                f"{name!r} is no population: its variables ({', '.join(stages)}) do not stay at "
                "zero once all of them are zero."
            )
    found = {name: group for name, group in candidates.items() if name not in fed}
    found |= {name: (name,) for name in roles.absorbing}
    for mask in _smallest_closed(probes, np.isin(names, list(fed))):
        group = tuple(np.array(names, object)[mask])
        name = "_".join(group)
        while name in names or name in found:
            name += "_"
        found[name] = group
    return dict(
        sorted(found.items(), key=lambda item: min(map(equations.entries[0].place, item[1])))
    )


def _are_closed(probes: Probes, groups: Bool[Array, "groups variables"]) -> Bool[Array, " groups"]:
    return (probes.vanish(groups) | ~groups).all(1)


def largest_closed(probes: Probes, among: _Mask) -> _Mask:
    """The most of these variables that stay at zero together."""
    while among.any() and (fed := among & ~probes.vanish(among[None])[0]).any():
        among = among & ~fed
    return among


def _smallest_closed(probes: Probes, among: _Mask) -> list[_Mask]:
    """The groups whose members feed one another, and that nothing else feeds."""
    closed = largest_closed(probes, among)
    places = np.flatnonzero(closed)
    if not len(places):
        return []
    # Each is present alone in turn, to see which others it feeds.
    feeds = ~probes.vanish(closed & ~np.eye(len(closed), dtype=bool)[places])[:, places]
    count, part = connected_components(feeds, connection="strong")
    groups = np.zeros((count, len(closed)), bool)
    groups[part, places] = True
    return list(groups[_are_closed(probes, groups)])
