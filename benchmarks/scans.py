"""The speed, scaling, memory and correctness of `scan`.

    python benchmarks/scans.py [--quick] [--repeats N] [section ...]

A scan is timed by the clock on all cores, or on a GPU if JAX has one, once compiled. A baseline's
CPU time is taken on a sample and divided by the number of cores, as if it used them perfectly.
"""

import argparse
import multiprocessing
import platform
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import auto07p
import baselines
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pandas as pd
import xarray as xr
from scipy.optimize import fsolve

import diamond
import pentagon
import stagestruct as ss
from stagestruct.engine.allowance import cores
from stagestruct.equations.equations import Equations
from stagestruct.states import communities

CORES = cores()
THREE = ["R_max", "q_C", "m_C"]
SIX = {
    "R_max": (0.01, 0.6), "q_C": (0, 1), "T": (0.05, 0.15),
    "m_C": (0.005, 0.05), "a_CP2": (1.5, 4), "z": (0.002, 0.2),
}  # fmt: skip


@dataclass(frozen=True)
class Size:
    # Points on each axis of the main grid.
    side: int
    checked: int
    repeats: int


@dataclass(frozen=True)
class Timed:
    seconds: float
    cpu_seconds: float
    result: Any


def timed(work: Callable[[], Any], repeats: int = 1) -> Timed:
    """The best of so many runs."""
    times = []
    for _ in range(repeats):
        result = None
        start = time.perf_counter(), time.process_time()
        result = work()
        times.append((time.perf_counter() - start[0], time.process_time() - start[1]))
    return Timed(*np.min(times, axis=0), result)


def timed_scan(
    what: str, model: ss.Model, points: Any, names: Any = (), repeats: int = 1
) -> tuple[Timed, int]:
    """The time and the number of equilibria."""
    few = {n: v[:1] for n, v in points.items()} if isinstance(points, dict) else points[:1]
    first = timed(lambda: ss.scan(model, few, names))
    run = timed(lambda: ss.scan(model, points, names), repeats)
    sets, found = run.result.resolved.size, int(run.result.biomass[..., 0].notnull().sum())
    print(
        f"{what}: {sets:,} sets, {found:,} equilibria, {int((~run.result.resolved).sum()):,} "
        f"unresolved; {run.seconds:.2f} s ({run.cpu_seconds:.2f} s of CPU); "
        f"{run.seconds / found * 1e6:.2f} µs an equilibrium; first call {first.seconds:.1f} s"
    )
    return run, found


def plane(side: int) -> dict[str, np.ndarray]:
    return {"R_max": np.linspace(0, 0.6, side), "q_C": np.linspace(0, 1, side)}


def check(model: ss.Model, result: xr.Dataset, count: int) -> None:
    """Compare random resolved points with `equilibria` and `sensitivity`."""
    resolved = np.argwhere(result.resolved.values)
    names = list(result.parameter.values) if "sensitivity" in result else []
    wrong, worst = 0, np.zeros(2)
    for place in np.random.default_rng(0).permutation(resolved)[:count]:
        here = result.isel(dict(zip(result.resolved.dims, place, strict=True)))
        here = here.isel(equilibrium=here.biomass[:, 0].notnull().values)
        params = {name: float(here[name]) for name in model.params if name in here.coords}
        alone = ss.equilibria(model.replace(**params))
        kinds = [("+".join(e.community) or "none", e.stable) for e in alone]
        if kinds != list(zip(here.community.values, here.stable.values, strict=True)):
            wrong += 1
            print(f"  differs at {params}")
            continue
        for k, e in enumerate(alone):
            x = np.array([e[v] for v in model.variables])
            worst[0] = max(worst[0], (abs(here.biomass.values[k] - x) / (x + 1e-300)).max())
            if names:
                slopes = ss.sensitivity(e, names).to_numpy()[: len(x)]
                error = abs(here.sensitivity.values[k] - slopes).max()
                worst[1] = max(worst[1], error / (abs(slopes).max() + 1e-300))
    print(
        f"  {wrong} of {min(count, len(resolved)):,} random sets differ from equilibria(); largest "
        f"relative error {worst[0]:.0e} in biomass"
        + (f", {worst[1]:.0e} in sensitivity" if names else "")
    )


def near_guesses(result: xr.Dataset, count: int) -> tuple[np.ndarray, np.ndarray]:
    """R_max and q_C of random equilibria, and as guesses, those of the next cell."""
    x = result.biomass.values
    both = np.argwhere(np.isfinite(x[1:, ..., 0] + x[:-1, ..., 0]))
    i, j, slot = both[np.random.default_rng(0).integers(len(both), size=count)].T
    return np.c_[result.R_max.values[i], result.q_C.values[j]], x[i + 1, j, slot]


def scipy_seconds(points: np.ndarray, guesses: np.ndarray) -> float:
    rates, rest = baselines.diamond_rates, list(baselines.DIAMOND.values())[2:]
    steps = 1e-8 * np.eye(guesses.shape[1])

    def loop() -> None:
        for point, guess in zip(points.tolist(), guesses, strict=True):
            p = point + rest
            x = fsolve(rates, guess, args=(p,))
            jacobian = (np.array([rates(y, p) for y in x + steps]) - rates(x, p)).T / 1e-8
            np.linalg.eigvals(jacobian).real.max()

    return timed(loop, 3).cpu_seconds / len(points)


def optimistix_seconds(model: ss.Model, points: np.ndarray, guesses: np.ndarray) -> float:
    def rates(x: jax.Array, point: jax.Array) -> jax.Array:
        state = dict(zip(model.variables, x, strict=True))
        return jnp.stack(list(model.replace(R_max=point[0], q_C=point[1]).rates(state).values()))

    @jax.jit
    @jax.vmap
    def solve(point: jax.Array, guess: jax.Array) -> Any:
        newton = optx.Newton(rtol=1e-8, atol=1e-10)
        x = optx.root_find(rates, newton, guess, point, max_steps=6, throw=False).value
        return x, jnp.linalg.eigvals(jax.jacfwd(rates)(x, point)).real.max() < 0

    return timed(lambda: jax.block_until_ready(solve(points, guesses)), 4).cpu_seconds / len(points)


def auto_seconds(model: ss.Model) -> float:
    """A step along the coexistence branch, with stability, and no diagnostics written."""
    start = ss.equilibria(model)[-1]
    equations = baselines.DIAMOND_FORTRAN, baselines.DIAMOND_VARIABLES, baselines.DIAMOND
    with auto07p.Program(*equations) as auto:
        runs = [auto.run(start, ["R_max"], DS=1e-5, DSMAX=1e-5, NMX=25_000) for _ in range(3)]
    return min(run.cpu_seconds / run.steps for run in runs)


def grid(size: Size) -> None:
    model = diamond.stage_structured()
    run, found = timed_scan("Diamond, grid", model, plane(size.side), repeats=size.repeats)
    points, guesses = near_guesses(run.result, 4096)
    others = {
        "SciPy fsolve and eigvals": (scipy_seconds(points, guesses), 30),
        "vmap of optimistix Newton and eigvals": (optimistix_seconds(model, points, guesses), 3),
    }
    if auto07p.is_installed():
        others["one AUTO-07p step"] = auto_seconds(model), 5
    else:
        print("  AUTO-07p is not installed")
    for name, (seconds, goal) in others.items():
        print(
            f"  {name}: {seconds * 1e6:.1f} µs on one core; scan is "
            f"{seconds / CORES * found / run.seconds:.1f} times faster "
            f"({seconds * found / run.cpu_seconds:.1f} by CPU time; goal {goal})"
        )
    plain = run.seconds, run.cpu_seconds
    del run
    run, _ = timed_scan("With three sensitivities", model, plane(size.side), THREE, size.repeats)
    print(
        f"  {run.seconds / plain[0]:.2f} times as long "
        f"({run.cpu_seconds / plain[1]:.2f} by CPU time; goal at most 2)"
    )
    check(model, run.result, size.checked)


def sobol(size: Size) -> None:
    model, table = diamond.stage_structured(), ss.sobol(SIX, size.side**2, log="z")
    tenth, _ = timed_scan("Diamond, Sobol", model, table[: len(table) // 10], THREE)
    run, _ = timed_scan("Diamond, Sobol", model, table, THREE)
    print(f"  ten times the points take {run.seconds / tenth.seconds:.1f} times as long (goal 11)")
    check(model, run.result, size.checked)
    run, found = timed_scan("With no sensitivities", model, table)
    seconds = scipy_seconds(*near_guesses(ss.scan(model, plane(200)), 4096))
    print(f"  {seconds / CORES * found / run.seconds:.1f} times faster than SciPy (goal 6)")


def lessons(size: Size) -> None:
    """Random rows, beside the search from scratch, which short tables get."""
    random, rows = np.random.default_rng(1), size.side**2 // 10
    five = {
        "R_tot": (0.01, 20), "m_TC": (0.01, 0.35), "m_C": (0.2, 0.8), "a_PLTC": (0.5, 2),
        "m_PL": (0.02, 0.1),
    }  # fmt: skip
    for model, ranges in ((diamond.stage_structured(), SIX), (pentagon.web("type3"), five)):
        table = pd.DataFrame({name: random.uniform(*span, rows) for name, span in ranges.items()})

        def counts(rows: pd.DataFrame, model: ss.Model = model) -> pd.Series:
            found = ss.scan(model, rows).biomass[..., 0].notnull().sum("equilibrium")
            return pd.Series(found.values, rows.index)

        scratch = pd.concat(counts(table[k : k + 4000]) for k in range(0, rows, 4000))
        for order in (table, table.sort_values(list(ranges))):
            print(f"{(counts(order) - scratch < 0).sum()} of {rows:,} rows lack an equilibrium")


def type3(size: Size) -> None:
    model = pentagon.web("type3")
    axes = {"R_tot": np.linspace(0.01, 6, size.side), "m_TC": np.linspace(0.01, 0.35, size.side)}
    run, _ = timed_scan("Type 3 pentagon, grid", model, axes)
    check(model, run.result, size.checked)


def variables(size: Size) -> None:
    for length in (5, 10, 15, 20):
        model = ss.catalog.food_chain(length)
        factors = np.linspace(0.5, 1.5, size.side // 10)
        axes = {name: model.params[name] * factors for name in ("R_tot", "m_TC")}
        run, _ = timed_scan(f"Food chain of {length} variables, grid", model, axes)
        check(model, run.result, size.checked // 50)


def structure(size: Size) -> None:
    """Models with no parts, beside a search that makes no use of the form of their equations."""
    chain, rivalry = ss.catalog.food_chain(10), np.random.default_rng(0).uniform(0, 1.2, (8, 8))

    def competing(y: Any, p: Any) -> Any:
        return {"B": y.B * (p.r + p.s * np.arange(8) / 8 - 0.5 * y.B - rivalry @ y.B)}

    for what, model, names in (
        (
            "Food chain of 10, typed",
            ss.parse(str(chain.equations), chain.params),
            ("R_tot", "m_TC"),
        ),
        ("8 Lotka-Volterra competitors", ss.ode(competing, [("B", 8)], {"r": 1, "s": 0.1}), "rs"),
    ):
        spans = {name: (0.5 * model.params[name], 1.5 * model.params[name]) for name in names}
        table = ss.sobol(spans, size.side)
        run, found = timed_scan(what, model, table, repeats=size.repeats)
        with (
            patch.object(communities, "proved_needs", lambda *_: ()),
            patch.object(Equations, "is_linear", property(lambda _: False)),
        ):
            blind, all_found = timed_scan("  Blind to the form", model, table, repeats=size.repeats)
        print(f"  {blind.seconds / run.seconds:.1f} times faster; {all_found - found} missed")


def _stored(side: int) -> tuple[float, float, float]:
    warnings.simplefilter("ignore", ss.UnresolvedWarning)
    model = diamond.stage_structured()
    with tempfile.TemporaryDirectory() as folder:
        ss.scan(model, plane(2), store=Path(folder, "first.zarr"))
        run = timed(lambda: ss.scan(model, plane(side), store=Path(folder, "scan.zarr")))
        written = sum(file.stat().st_size for file in Path(folder, "scan.zarr").rglob("*"))
    if sys.platform == "linux":
        # Its ru_maxrss would include the peak of the parent process.
        peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return run.seconds, peak, written


def store(size: Size) -> None:
    times = []
    for side in (size.side, int(np.ceil(size.side * 10**0.5))):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, peak, written = fresh.submit(_stored, side).result()
        times.append(seconds)
        print(
            f"Diamond, grid, stored: {side**2:,} sets; {seconds:.1f} s; peak memory "
            f"{peak / 1e9:.2f} GB (goal 2); {written / 1e9:.2f} GB on disk"
        )
    print(f"  ten times the points take {times[1] / times[0]:.1f} times as long (goal 11)")


SECTIONS = {
    section.__name__: section
    for section in (grid, sobol, lessons, type3, variables, structure, store)
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="The speed of scan.")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a hundredth of the points")
    parser.add_argument("--repeats", type=int, default=3, help="the main grid's best of so many")
    options = parser.parse_args(arguments)
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}")
    size = Size(*((100, 50) if options.quick else (1000, 1000)), options.repeats)
    print(f"{platform.machine()}, {CORES} cores, JAX {jax.__version__} on {jax.local_devices()}")
    with warnings.catch_warnings():
        # Unresolved sets are counted in the output, and a baseline may fail where it likes.
        warnings.simplefilter("ignore")
        for name in options.sections or SECTIONS:
            SECTIONS[name](size)


if __name__ == "__main__":
    main()
