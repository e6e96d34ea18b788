"""What a GPU would get, counted on one thread of a CPU: `python benchmarks/devices.py [SETS]`.

The program that a GPU runs is run here by XLA, far more slowly than the CPU's own machine code. So
each share of the time is given for both.
"""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
from scans import SIX, plane

import diamond
import stagestruct as ss
from stagestruct.engine import kernel as kernels
from stagestruct.engine import paths
from stagestruct.engine.kernel import ACCELERATOR_WIDTHS, Kernel
from stagestruct.engine.native.assembly import UnsupportedError
from stagestruct.maps.scans import resident
from stagestruct.states.equilibria.newton import solve_roots
from stagestruct.states.runs import segments

WIDEST = ACCELERATOR_WIDTHS[-1]
# Of equilibria alone, and with attractors.
SETS, SIMULATED = 2**20, 2**16


def counted(work: Callable[[], Any], as_a_gpu: bool = True) -> tuple[Any, Counter]:
    tally, program, call = Counter(), resident._program, Kernel.__call__

    def tile(plan: Any, given: Any) -> Any:
        before = time.perf_counter()
        program.lower(plan, given).compile()
        start = time.perf_counter()
        found = jax.block_until_ready(program(plan, given))
        tally.update(compiling=start - before, resident=time.perf_counter() - start)
        tally.update(dict(zip(("useful", "lanes"), found.work.tolist(), strict=True)))
        tally.update(bytes=sum(a.nbytes for a in jax.tree.leaves((given, found))))
        tally.update(unusual=int(found.unusual.sum()))
        return found

    def kernel(self: Kernel, static: Any, shared: Any, *arrays: Any, **options: Any) -> Any:
        start, lanes = time.perf_counter(), arrays[0].shape[-1]
        found = call(self, static, shared, *arrays, **options)
        seconds = time.perf_counter() - start
        tally.update(kernels=seconds, filled=seconds * lanes / (WIDEST * -(-lanes // WIDEST) or 1))
        return found

    with (
        patch.object(resident, "_program", tile),
        patch.object(paths, "has_accelerator", lambda: as_a_gpu),
        patch.object(Kernel, "__call__", kernel),
    ):
        start = time.perf_counter()
        result = work()
        tally["all"] = time.perf_counter() - start - tally["compiling"]
    return result, tally


def scans(sets: int) -> None:
    model = diamond.stage_structured()
    ss.scan(model, plane(4), attractors=True)
    for name, points in (
        ("Grid", plane(round(sets**0.5))),
        ("Table", ss.sobol(SIX, sets, log="z")),
    ):
        work = partial(ss.scan, model, points, threads=1)
        _, n = counted(work, as_a_gpu=False)
        print(f"{name}, on the CPU's own path: {n['kernels'] / n['all']:.0%} in kernels")
        result, n = counted(work)
        own = 8 * len(dict(points)) * sets + sum(a.nbytes for a in result.data_vars.values())
        host = n["all"] - n["resident"]
        print(
            f"{name} of {sets:,}: {n['resident'] / n['all']:.1%} of the time on the device; "
            f"{n['useful'] / n['lanes']:.0%} of its lanes useful; {n['bytes'] / own:.2f} times its "
            f"parameters and results cross; {n['unusual'] / sets:.2%} of the sets left to the "
            f"host, which takes {host / sets * 1e6:.1f} µs a set in all"
        )


def runs(sets: int) -> None:
    model = diamond.stage_structured()

    def report(what: str, work: Callable[[], Any]) -> None:
        ss.scan(model, plane(4), attractors=True)
        _, n = counted(work)
        print(
            f"{what}: {n['kernels'] / n['all']:.1%} of the time in kernels, with "
            f"{n['filled'] / n['kernels']:.1%} of the lanes filled, by time; the host takes "
            f"{n['all'] - n['kernels']:.1f} s"
        )

    table = partial(ss.scan, model, ss.sobol(SIX, sets, log="z"), attractors=True, threads=1)
    report("Map of 1025 by 1025", partial(ss.regime_map, model, plane(1025), threads=1))
    report(f"Table of {sets:,} with attractors, in machine code", table)
    for kernel in (solve_roots, segments._KERNEL):
        kernel._choice.cache_clear()
    with patch.object(kernels, "Source", side_effect=UnsupportedError):
        report("The same, compiled by XLA", table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ss.UnresolvedWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else SETS
    scans(count)
    runs(min(count, SIMULATED))
