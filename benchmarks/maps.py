"""Regime maps and basins against SciPy: `python benchmarks/maps.py`, with no compilation cache."""

import resource

import brute_force
import numpy as np
from timing import CORES, seconds

import diamond
import stagestruct as ss


def diamond_map(size: int) -> None:
    axes = {"R_max": np.linspace(0, 0.6, size), "q_C": np.linspace(0, 1, size)}
    ss.regime_map(diamond.stage_structured(), axes)


def brute_force_cell() -> float:
    """Seconds for a cell on one core, from a sample of 200."""
    random = np.random.default_rng(0)
    cells = [{"R_max": random.uniform(0, 0.6), "q_C": random.uniform()} for _ in range(200)]
    return seconds(
        lambda: [brute_force.what_users_do(brute_force.DIAMOND, c, random) for c in cells]
    ) / len(cells)


def basins() -> None:
    params = {"R_max": 0.3, "q_C": 0.1}
    model = diamond.stage_structured(**params)
    first = seconds(lambda: ss.basins(model, starts=64))
    ours = seconds(lambda: ss.basins(model, starts=10_000), 3)
    sample = np.log(ss.basins(model, starts=256).starts.to_numpy())
    times = np.linspace(0, 5000, 201)
    each = (
        seconds(
            lambda: [brute_force.run(brute_force.DIAMOND, params, u, times, 1e-6) for u in sample]
        )
        / 256
    )
    ratio = each * 10_000 / CORES / ours
    print(
        f"Basins from 10,000 starts: {ours:.2f} s, {ratio:.0f} times faster than SciPy "
        f"({first:.0f} s to compile)"
    )


def main() -> None:
    cell = brute_force_cell()
    print(f"Brute force: {1e3 * cell:.1f} ms a cell on one core; {CORES} cores")
    print(f"Compilation: {seconds(lambda: diamond_map(3)) - seconds(lambda: diamond_map(3)):.1f} s")
    for size in (257, 1025):
        ours = seconds(lambda: diamond_map(size))  # noqa: B023
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        ratio = cell * size**2 / CORES / ours
        print(
            f"Diamond map, {size} by {size}: {ours:.1f} s, {ratio:.0f} times faster, peak memory "
            f"{peak:.2f} GB"
        )
    basins()


if __name__ == "__main__":
    main()
