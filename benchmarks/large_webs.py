"""Large webs, each in a fresh process, with compiling included: `python benchmarks/large_webs.py`.

Name parts to run only those: twelve, fifty, growth.
"""

import json
import resource
import sys
import time
from pathlib import Path
from typing import Any

import allometric
import numpy as np
from release import ROOT, first_release, run
from scipy.integrate import odeint

import stagestruct as ss

# Where each species starts, a time by which the slowest has settled, and the relative difference.
_START, _UNTIL, _STEP = 0.3, 1e7, 1e-4


def twelve_populations() -> ss.Model:
    """Four producers on two nutrients, four herbivores, three carnivores and a top predator.

    The herbivore `Z` and the carnivore `F` have stages, which makes 16 variables.
    """

    def diet(efficiency: float = 0.5, **attack: float) -> ss.Diet:
        return ss.Diet(attack, efficiency=efficiency, handling="h")

    def species(name: str, food: ss.Diet, mortality: float | str) -> ss.Species:
        return ss.Species(name, food, mortality=mortality, crowding="crowding")

    def structured(name: str, juvenile: ss.Diet, adult: ss.Diet) -> ss.Structured:
        stages = ss.Stage(f"{name}J", juvenile, size_ratio=0.1), ss.Stage(f"{name}A", adult)
        return ss.Structured(name, *stages, maintenance=0.02, mortality=0.01, crowding="crowding")

    return ss.web(
        ss.Chemostat("N1", supply="supply", dilution=0.2),
        ss.Chemostat("N2", supply="supply", dilution=0.2),
        species("P1", diet(1, N1=1.2), 0.05),
        species("P2", diet(1, N1=0.8, N2=0.3), 0.05),
        species("P3", diet(1, N1=0.3, N2=0.8), 0.05),
        species("P4", diet(1, N2=1.1), 0.05),
        species("H1", diet(P1=1.0), 0.04),
        species("H2", diet(P2=0.8), 0.04),
        species("H3", diet(P4=0.9), 0.04),
        structured("Z", diet(P3=1.0), diet(P3=0.7, P4=0.2)),
        species("C1", diet(H1=0.6, H2=0.2), 0.03),
        species("C2", diet(H2=0.4, H3=0.4), 0.03),
        structured("F", diet(ZJ=0.9, H3=0.3), diet(ZA=0.9, H1=0.3)),
        species("T", diet(C1=0.3, C2=0.3, FA=0.3), "m_T"),
        params={"supply": 6.0, "m_T": 0.02, "h": 0.5, "crowding": 0.1},
    )


def _peak() -> float:
    """In gigabytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _child(what: str, size: int) -> None:
    before, start, extra = _peak(), time.perf_counter(), dict[str, Any]()
    if what == "thresholds":
        found = ss.thresholds(twelve_populations(), "m_T", (0.01, 0.1))
        extra = {"values": [t.value for t in found], "unresolved": len(found.unresolved)}
    else:
        model = allometric.web(size)
        if what == "attractors":
            state = ss.attractors(model)[0]
        else:
            series = ss.simulate(model, {"B": _START}, [0, _UNTIL], stiff=True, tolerance=1e-5)
            state = ss.equilibrium(model, series)
        extra = {"stable": state.stable, "slopes": ss.sensitivity(state).to_numpy().tolist()}
    print(json.dumps({"seconds": time.perf_counter() - start, "memory": _peak() - before} | extra))


def _fresh(what: str, size: int = 0, tree: Path = ROOT) -> dict[str, Any]:
    return json.loads(run(tree, __file__, "child", what, str(size)))


def twelve() -> None:
    with first_release() as release:
        old, new = (_fresh("thresholds", tree=tree) for tree in (release, ROOT))
    np.testing.assert_allclose(new["values"], old["values"], rtol=1e-8)
    print(
        f"12 populations, {len(new['values'])} thresholds, {new['unresolved']} unresolved: "
        f"{new['seconds']:.1f} s, {old['seconds'] / new['seconds']:.1f} times faster than 0.1.0"
    )


def by_differences(size: int) -> np.ndarray:
    """SciPy's stiff solver in log biomass. Each changed web starts from the state of the first."""
    eats = allometric.links(size, 0)
    p, rates = allometric.parameters(eats), allometric.rates_of(eats)

    def settled(u: np.ndarray, p: dict[str, Any]) -> np.ndarray:
        def field(u: np.ndarray, _: float) -> np.ndarray:
            b = np.exp(u.clip(-200))
            return rates(b, p) / b

        return odeint(field, u, [0, _UNTIL], rtol=1e-10, atol=1e-10, mxstep=10**7)[-1]

    base, columns = settled(np.full(size, np.log(_START)), p), []
    for name, value in p.items():
        for index in np.ndindex(np.shape(value)):
            step = np.zeros(np.shape(value))
            step[index] = _STEP * np.asarray(value)[index]
            high, low = (np.exp(settled(base, p | {name: value + s * step})) for s in (1, -1))
            columns.append((high - low) / (2 * step[index]))
    return np.transpose(columns)


def fifty() -> None:
    start = time.perf_counter()
    theirs = by_differences(50)
    baseline = time.perf_counter() - start
    print(f"50 species, SciPy with central differences, on one core: {baseline:.1f} s")
    for what in ("one run", "attractors"):
        ours = _fresh(what, 50)
        error = np.abs(ours["slopes"] - theirs).max() / np.abs(theirs).max()
        print(
            f"  from {what}: {ours['seconds']:.1f} s, {baseline / ours['seconds']:.1f} times "
            f"faster; the sensitivities differ by {error:.0e} of the largest"
        )


def growth() -> None:
    for size in (20, 50, 100, 200):
        ours = _fresh("one run", size)
        print(
            f"{size} species, one state and its sensitivities: {ours['seconds']:.1f} s, "
            f"{ours['memory']:.2f} GB beyond the imports; stable: {ours['stable']}"
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["child"]:
        _child(sys.argv[2], int(sys.argv[3]))
    else:
        for part in (twelve, fifty, growth):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
