"""Seasonal webs against SciPy: `python benchmarks/seasons.py [sea] [map] [agreement]`."""

import math
import sys
from collections.abc import Callable
from itertools import pairwise

import baselines
import brute_force
import numpy as np
import xarray as xr
from brute_force import DIAMOND
from scipy.integrate import odeint
from timing import CORES, seconds, wall_time

import diamond
import stagestruct as ss
from stagestruct.catalog._north_sea_values import DRIVERS
from stagestruct.ecology.model import system_of
from stagestruct.equations.expressions import graph

SCENARIOS = ("h_Fd", 0.5), ("h_Fd", 2), ("river", 0.5), ("river", 2)
# In log2 of every annual mean. Ours agree with the limit to about 1e-9.
ACCURACY, TOLERANCE = 1e-6, 1e-8
YEAR, SWING = 365.0, 0.5
_FORMS = {
    "add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "neg": "-{}",
    "exp": "exp({})", "log": "log({})", "min": "min({}, {})", "power": "{0} * {0}",
}  # fmt: skip


def sea_rates(model: ss.Model) -> Callable[..., list[float]]:
    """Straight-line code on plain floats, with all that depends on parameters alone worked out."""
    equations = system_of(model).equations.constant
    forced = [name for name in equations.parameters if name not in model.params]
    names = [*equations.variables, *equations.parameters]
    known, text, lines = {}, {}, []
    for k, node in enumerate(graph.in_order(equations.expressions)):
        if node.op == "constant" or (node.op == "input" and names[node.value] in model.params):
            known[node] = node.value if node.op == "constant" else model.params[names[node.value]]
        elif node.op == "input":
            text[node] = names[node.value]
        elif all(arg in known for arg in node.args):
            known[node] = eval(_FORMS[node.op].format(*map(text.get, node.args)), vars(math))
        else:
            text[node] = f"v{k}"
            lines.append(f"v{k} = " + _FORMS[node.op].format(*map(text.get, node.args)))
        text.setdefault(node, f"({known.get(node)!r})")
    head = [f"{', '.join(equations.variables)} = y.tolist()"]
    head.append(f"{', '.join(forced)} = (level + slope * t).tolist()")
    tail = f"return [{', '.join(map(text.get, equations.expressions))}]"
    scope = dict(vars(math))
    exec("\n    ".join(["def rates(y, t, level, slope):", *head, *lines, tail]), scope)
    return scope["rates"]


def sea_pieces(model: ss.Model) -> list[tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]]:
    """Times for Gauss's rule in each smooth piece of the year, and the drivers' lines there."""
    p, months = model.params, np.arange(15, 360, 30)
    windows = [
        (f"{w}_from_{f}", f"{w}_to_{f}", w, f) for f in ("Fp", "Fd") for w in ("spawn", "recruit")
    ]
    edges = np.unique([0, 360, *months, *(p[name] for own in windows for name in own[:2])])
    pieces = []
    for a, b in pairwise(edges):
        ends = np.array([np.interp([a, b], months, row, period=360) for row in DRIVERS.values()])
        rates = [
            (p[first] <= a < p[last])
            * (p[f"f_{f}"] / (p[last] - p[first]) if w == "spawn" else p["rho"])
            for first, last, w, f in windows
        ]
        slope = np.r_[np.diff(ends)[:, 0] / (b - a), np.zeros(4)]
        pieces.append((np.array([a, b]), (np.r_[ends[:, 0], rates] - slope * a, slope)))
    return pieces


def sea_year(
    rates: Callable[..., list[float]], pieces: list, y: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The state a year later, and the annual means."""
    total = np.zeros(len(y))
    for (a, b), lines in pieces:
        times = np.r_[a, a + (b - a) * _NODES, b]
        path = odeint(rates, y, times, lines, rtol=TOLERANCE, atol=1e-12, tcrit=[b])
        y, total = path[-1], total + (b - a) * _WEIGHTS @ path[1:-1]
    return y, total / 360


_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(48)) + np.array([[1], [0]])) / 2


def sea() -> None:
    model = ss.catalog.north_sea()
    found: list = []
    first = wall_time(lambda: found.extend(ss.attractors(model)))
    (default,) = found
    changed = [model.replace(**{name: model.params[name] * f}) for name, f in SCENARIOS]

    def means() -> list[np.ndarray]:
        cycles = [ss.cycle(own, default) for own in changed]
        return [np.array([cycle[name] for name in model.variables]) for cycle in cycles]

    ours, answers, years = seconds(means, 5), means(), []
    pressed = seconds(lambda: [ss.press(default, *scenario) for scenario in SCENARIOS], 2)
    start = default.to_frame().iloc[0][list(model.variables)].to_numpy()
    prepared = [(sea_rates(own), sea_pieces(own)) for own in changed]

    def theirs() -> None:
        # It is told the answer, so that it stops in the first year in which it may.
        for (rates, pieces), answer in zip(prepared, answers, strict=True):
            y, errors = start, [np.inf]
            while errors[-1] > ACCURACY and len(errors) < 1000:
                y, mean = sea_year(rates, pieces, y)
                errors.append(np.abs(np.log2(mean / answer)).max())
            years.append(len(errors) - 1)

    baseline = wall_time(theirs) / CORES
    print(f"North Sea: attractors from no guess, with compiling: {first:.0f} s")
    print(
        f"  odeint needs {years} years to come within {ACCURACY:g}: {baseline:.1f} s on all cores"
    )
    print(f"  four scenarios by cycle: {ours:.2f} s, {baseline / ours:.1f} times faster")
    print(
        f"  by press, which checks the way: {pressed:.2f} s, {baseline / pressed:.1f} times faster"
    )


def diamond_run(
    params: dict[str, float], logs: np.ndarray, times: np.ndarray, tolerance: float
) -> np.ndarray:
    mean, *others = DIAMOND.values(params)

    def rates(u: np.ndarray, t: float) -> list[float]:
        supply = mean * (1 + SWING * math.sin(2 * math.pi / YEAR * t))
        return baselines.diamond_log_rates(u, t, (supply, *others))

    return odeint(rates, logs, times, rtol=tolerance, atol=tolerance, mxstep=10**6)


def diamond_map() -> xr.Dataset:
    axes = {"R_max": np.linspace(0, 0.6, 129), "q_C": np.linspace(0, 1, 129)}
    return ss.regime_map(diamond.seasonal(YEAR, swing=SWING), axes)


def regime_map() -> None:
    """The baseline is that of `maps.py`: 8 runs of 5,000 days in each cell."""
    random, times = np.random.default_rng(0), np.linspace(0, 5000, 201)
    runs = [
        ({"R_max": R_max, "q_C": q_C}, brute_force.random_start(DIAMOND, R_max, random, 3))
        for R_max, q_C in random.uniform(0, (0.6, 1), (40, 2))
        for _ in range(8)
    ]
    cell = wall_time(lambda: [diamond_run(*run, times, 1e-6) for run in runs], 3) / 40
    first, ours = wall_time(diamond_map), seconds(diamond_map, 2)
    print(f"Seasonal diamond, 129 by 129: {ours:.1f} s (the first: {first:.1f} s)")
    print(f"  {cell * 129**2 / CORES / ours:.0f} times faster than odeint ({cell:.2f} s a cell)")


def communities_reached(
    params: dict[str, float], random: np.random.Generator, starts: int, expected: set[str]
) -> set[str]:
    """After 120 years; or up to 5,000 for one not `expected`, as chaos can last for centuries."""
    found = set()
    for k in range(starts):
        u = brute_force.random_start(DIAMOND, params["R_max"], random, (2, 4)[k % 2])
        for decades in range(1, 501):
            path = diamond_run(params, u, np.linspace(0, 10 * YEAR, 400), 1e-7)
            consumer = np.logaddexp(*path[:, 3:].T)
            u = np.maximum(
                path[-1], np.r_[-np.inf, -60, -60, path[-1, 3:] - min(consumer[-1] + 60, 0)]
            )
            tops = {"P1": path[:, 1].max(), "P2": path[:, 2].max(), "C": consumer.max()}
            community = "+".join(name for name, top in tops.items() if top > -20) or "none"
            if decades >= 12 and community in expected | found:
                break
        found.add(community)
    return found


def agreement() -> None:
    """The attractors' communities, against runs from 12 starts, and 60 if they differ."""
    result, random, agreeing = diamond_map(), np.random.default_rng(1), 0
    for place in random.integers(1, 129, (60, 2)):
        cell = result.isel(R_max=place[0], q_C=place[1])
        at = {name: float(cell[name]) for name in ("R_max", "q_C")}
        ours = set(cell.community.values[cell.attractors.sum("kind").values > 0])
        theirs = communities_reached(at, random, 12, ours)
        theirs |= set() if theirs == ours else communities_reached(at, random, 60, ours)
        agreeing += theirs == ours
        if theirs != ours:
            print(f"  {at}: the map has {ours}, the runs {theirs}")
    print(f"{agreeing} of 60 cells agree; {float((~result.resolved).mean()):.3%} unresolved")


if __name__ == "__main__":
    parts = {"sea": sea, "map": regime_map, "agreement": agreement}
    for name in sys.argv[1:] or parts:
        parts[name]()
