"""Time the analyses of large webs: the looped 5-5 web, and one of 12 populations.

    python benchmarks/large_webs.py

Each call runs twice. The second is the time once compiled, and the difference is compilation.
Unset JAX_COMPILATION_CACHE_DIR first, or the first call loads its code from disk.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import stagestruct as ss
from stagestruct import catalog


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


def timed(what: str, call: Callable[[], Any], summary: Callable[[Any], str]) -> None:
    wall, cpu = [], []
    for _ in range(2):
        start = time.perf_counter(), time.process_time()
        result = call()
        wall.append(time.perf_counter() - start[0])
        cpu.append(time.process_time() - start[1])
    print(
        f"{what}: {wall[1]:.3g} s ({cpu[1]:.3g} s of CPU), and {wall[0] - wall[1]:.3g} s to "
        f"compile; {summary(result)}",
        flush=True,
    )


def _listed(results: Any) -> str:
    return f"{len(results)} found, {len(results.unresolved)} unresolved"


def main() -> None:
    looped = catalog.two_channels(5, 5, response="type2")
    timed("looped 5-5, equilibria", lambda: ss.equilibria(looped), _listed)

    web = twelve_populations()
    timed("12 populations, equilibria", lambda: ss.equilibria(web), _listed)
    timed(
        "12 populations, thresholds for m_T from 0.01 to 0.1",
        lambda: ss.thresholds(web, "m_T", (0.01, 0.1)),
        _listed,
    )
    axes = {"supply": np.linspace(2, 8, 4), "m_T": np.linspace(0.01, 0.1, 4)}
    timed(
        "12 populations, regime_map of 4 by 4 cells",
        lambda: ss.regime_map(web, axes),
        lambda m: (
            f"{len(np.unique(m.regime))} regimes, {int((~m.resolved).sum())} cells unresolved"
        ),
    )


if __name__ == "__main__":
    main()
