"""The thresholds that the thesis names in its Fig. 2."""

from __future__ import annotations

import stagestruct as ss

COEXISTENCE = ("P1", "P2", "C")
# By invader and residents. P1 is lost from coexistence just where it stops invading P2+C.
INVASIONS: dict[tuple[str | None, tuple[str, ...]], str] = {
    ("P1", ()): "I_P1",
    ("C", ("P1",)): "I_C",
    ("P2", ("P1", "C")): "I_P2",
    ("P1", ("P2", "C")): "E_P1",
}


def named_thresholds(model: ss.Model, up_to: float = 0.6) -> dict[str, ss.Threshold]:
    """The lines of the thesis's Fig. 2, as thresholds of enrichment, in rising order.

    `I_P1`: P1 invades the empty system. `I_C`: C invades P1. `I_P2`: P2 invades P1+C. `E_P1`: P1
    stops invading P2+C. `Co`: the least enrichment with an equilibrium of P1+P2+C, stable or not;
    it is a fold, or the same threshold as `I_P2` or `E_P1`.

    A line that is not met below `up_to` is left out. Of one that is met twice, the lower is given.

    Args:
        model: Any variant of the diamond.
        up_to: The greatest enrichment: `R_max`, or `R_tot` in the closed web.
    """
    if not isinstance(model, ss.Model) or set(model.populations) != set(COEXISTENCE):
        raise TypeError("named_thresholds takes a diamond, such as diamond.stage_structured().")
    named: dict[str, ss.Threshold] = {}
    for found in ss.thresholds(model, enrichment(model), (0, up_to)):
        if name := INVASIONS.get((found.invader, found.community)):
            named.setdefault(name, found)
        # A branch of coexistence can begin only in a fold or an invasion, which lie lowest.
        if {found.invader, *found.community} >= set(COEXISTENCE):
            named.setdefault("Co", found)
    return named


def enrichment(model: ss.Model) -> str:
    return "R_tot" if "R_tot" in model.params else "R_max"
