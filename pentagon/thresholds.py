"""The invasions by which the pentagon assembles (thesis Fig. 1 and appendix A3.2)."""

from __future__ import annotations

import stagestruct as ss


def named_thresholds(model: ss.Model, up_to: float = 20.0) -> dict[str, ss.Threshold]:
    """The thresholds of `R_tot` at which the web assembles, by invader and in order of invasion.

    Each population invades the equilibrium of those before it: with the published values `PL`,
    `TC`, `PS` and `C`. A threshold's `.stable` is false if that equilibrium is unstable there.
    The sequence ends where no further population invades below `up_to`.

    Args:
        model: Any variant of the pentagon.
        up_to: The greatest `R_tot`.
    """
    if not isinstance(model, ss.Model) or set(model.populations) != {"PS", "PL", "C", "TC"}:
        raise TypeError("named_thresholds takes a pentagon, such as pentagon.web().")
    invasions = [t for t in ss.thresholds(model, "R_tot", (0, up_to)) if t.kind == "invasion"]
    named: dict[str, ss.Threshold] = {}
    while following := [t for t in invasions if set(t.community) == set(named)]:
        named[str(following[0].invader)] = following[0]
    return named
