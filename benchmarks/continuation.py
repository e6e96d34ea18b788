"""Thresholds and cycles against AUTO-07p and SciPy: `python benchmarks/continuation.py`."""

import subprocess
import sys
from typing import Any

import auto07p
import baselines
import jax
import numpy as np
from scipy.optimize import fsolve
from timing import CORES, seconds

import pentagon
import stagestruct as ss
from stagestruct.bifurcations.cycles import branch_switching
from stagestruct.bifurcations.cycles.branches import CycleContinuation
from stagestruct.bifurcations.cycles.defining_systems import DOUBLING
from stagestruct.bifurcations.line import Line
from stagestruct.ecology.model import system_of
from stagestruct.states.equilibria.search import Search
from stagestruct.states.result import solution_of

_COLD = "import pentagon, stagestruct as ss; ss.thresholds(pentagon.web('type3'), 'R_tot', (0, 20))"
_VARIABLES = baselines.PENTAGON_VARIABLES


def _program(n: int) -> auto07p.Program:
    return auto07p.Program(baselines.PENTAGON_FORTRAN, _VARIABLES, baselines.PENTAGON | {"n": n})


def all_thresholds() -> None:
    model = pentagon.web("type3")
    cold = seconds(lambda: subprocess.run([sys.executable, "-c", _COLD], check=True))
    result = ss.diagram(model, "R_tot", (0, 20))
    ours = seconds(lambda: ss.thresholds(model, "R_tot", (0, 20)), 20)
    print(
        f"All {len(result.thresholds)} thresholds of the type 3 pentagon: {1e3 * ours:.1f} ms; "
        f"{cold:.1f} s from a cold start"
    )
    if not auto07p.is_installed():
        return
    with _program(2) as auto:

        def trace(branch: Any, longest: float) -> auto07p.Run:
            # From near the end with the least biomass, to the end of the range.
            total = sum(branch[v] for v in _VARIABLES) + 1e-9 * branch.values
            k = 10 if total[0] < total[-1] else -11
            start, at = {v: branch[v][k] for v in _VARIABLES}, {"R_tot": branch.values[k]}
            runs = [
                auto.run(start, ["R_tot"], at, UZSTOP={"R_tot": 20.0}, DSMAX=longest, NMX=10**5)
                for _ in range(5)
            ]
            return min(runs, key=lambda run: run.seconds)

        for longest in (0.01, 0.1):
            runs = [trace(branch, longest) for branch in result.branches]
            total, steps = sum(r.seconds for r in runs), sum(r.steps for r in runs)
            print(
                f"  AUTO-07p, {len(runs)} branches from given starts, steps up to {longest}: "
                f"{1e3 * total:.1f} ms "
                f"({steps} steps), {total / ours:.2f} times ours; "
                f"{total + auto.compile_seconds:.2f} s from a cold start"
            )


def one_threshold_for_many_sets() -> None:
    model = pentagon.web()
    near = next(t for t in ss.thresholds(model, "R_tot", (0, 1)) if t.kind == "hopf" and t.stable)
    values = np.linspace(0.09, 0.11, 10_000)
    refine = jax.jit(jax.vmap(lambda m_TC: ss.threshold(model.replace(m_TC=m_TC), near).value))
    first = seconds(lambda: refine(values).block_until_ready())
    ours = seconds(lambda: refine(values).block_until_ready(), 5)

    def conditions(z: np.ndarray, rest: list[float]) -> list[float]:
        x, p = z[:4], [z[4], *rest]
        jacobian = [np.imag(baselines.pentagon_rates(x + e, p)) * 1e20 for e in 1e-20j * np.eye(4)]
        return [*baselines.pentagon_rates(x, p), np.linalg.eigvals(jacobian).real.max()]

    guess, found = [*(near[v] for v in _VARIABLES), near.value], []

    def loop() -> None:
        for m_TC in values[::50].tolist():
            rest = list((baselines.PENTAGON | {"m_TC": m_TC}).values())[1:]
            found.append(fsolve(conditions, guess, (rest,), xtol=1e-10)[4])

    theirs = seconds(loop) * 50 / CORES
    error = np.abs(np.array(found) / refine(values)[::50] - 1).max()
    print(
        f"A Hopf point for 10,000 sets under vmap: {1e3 * ours:.0f} ms, {theirs / ours:.0f} "
        f"times faster than "
        f"fsolve (they differ by {error:.0e}); {first:.0f} s to compile"
    )


def cycle_branch() -> None:
    model = pentagon.web()
    hopf = next(t for t in ss.thresholds(model, "R_tot", (0, 1)) if t.kind == "hopf" and t.stable)
    system = system_of(model)
    # The public call would also search for other branches, which AUTO-07p is not asked for.
    line = Line.of(system, "R_tot", np.array([0.6, 1.08]))
    follower = CycleContinuation(system, Search(system, system.p[:, None], None), line, np.zeros(4))

    def follow() -> Any:
        return follower.follow(*branch_switching.from_hopf_points([solution_of(hopf)]))

    doubling = next(v.found.value for v in follow().vertices if v.test == DOUBLING)
    ours = seconds(follow, 5)
    print(
        f"Cycles from the Hopf point to the period doubling at {doubling:.9f}: {1e3 * ours:.0f} ms"
    )
    if not auto07p.is_installed():
        return
    with _program(1) as auto:
        state = next(e for e in ss.equilibria(model.replace(R_tot=0.6)) if e.stable)
        run = auto.run(state, ["R_tot"], {"R_tot": 0.6}, UZSTOP={"R_tot": 0.7})
        start = next(point for point in run.special if point.kind == "HB")
        # The coarsest mesh that gives the point to 1e-6.
        for intervals in (20, 30, 40, 60, 80, 120, 160, 240, 320):
            run = auto.run(
                start,
                ["R_tot", "PERIOD"],
                IPS=2,
                NTST=intervals,
                DSMAX=0.05,
                UZSTOP={"R_tot": 1.08},
            )
            error = min(
                (abs(p.values["R_tot"] - doubling) for p in run.special if p.kind == "PD"),
                default=np.inf,
            )
            if error < 1e-6:
                break
        print(
            f"  AUTO-07p, {intervals} intervals, off by {error:.0e}: {1e3 * run.seconds:.0f} ms "
            f"({run.steps} steps), "
            f"{run.seconds / ours:.2f} times ours"
        )


def main() -> None:
    all_thresholds()
    one_threshold_for_many_sets()
    cycle_branch()


if __name__ == "__main__":
    main()
