"""Attractors by long SciPy runs in log biomass. It shares no code with stagestruct."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import exp

import baselines
import numpy as np
from scipy.integrate import ODEintWarning, odeint


@dataclass(frozen=True)
class Web:
    rates: Callable[..., list[float]]
    params: Mapping[str, float]
    # The places of each population's variables, and the parameter that bounds biomass.
    populations: Mapping[str, list[int]]
    total: str
    size: int


DIAMOND = Web(
    baselines.diamond_rates, baselines.DIAMOND, {"P1": [1], "P2": [2], "C": [3, 4]}, "R_max", 5
)
PENTAGON = Web(
    baselines.pentagon_rates,
    baselines.PENTAGON,
    {name: [k] for k, name in enumerate(baselines.PENTAGON_VARIABLES)},
    "R_tot",
    4,
)


def run(
    web: Web, params: Mapping[str, float], logs: np.ndarray, times: np.ndarray, tolerance: float
) -> np.ndarray:
    p, rates = tuple((dict(web.params) | dict(params)).values()), web.rates

    def field(u: np.ndarray, _: float) -> list[float]:
        x = [exp(min(max(v, -300.0), 30.0)) for v in u.tolist()]
        return [rate / v for rate, v in zip(rates(np.array(x), p), x, strict=True)]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ODEintWarning)
        return odeint(field, logs, times, rtol=tolerance, atol=tolerance, mxstep=10**6)


def random_start(web: Web, total: float, random: np.random.Generator, decades: float) -> np.ndarray:
    x = total * 10 ** random.uniform(-decades, 0, web.size)
    return np.log(x * min(1, 0.95 * total / x.sum()))


def what_users_do(web: Web, params: Mapping[str, float], random: np.random.Generator) -> None:
    """The work for one cell of a map: 8 runs of 5,000 days."""
    total = max(params[web.total], 1e-6)
    for _ in range(8):
        run(web, params, random_start(web, total, random, 3), np.linspace(0, 5000, 201), 1e-6)


def _settled(
    web: Web, params: Mapping[str, float], logs: np.ndarray
) -> tuple[str, str, np.ndarray] | None:
    """The community, the kind, and the least and greatest biomass; `None` if it never settles."""
    days, before = 3000.0, None
    for _ in range(7):
        u = run(web, params, logs, np.linspace(0, days, int(days)), 1e-8)
        totals = {
            n: np.logaddexp.reduce(u[:, places], axis=1) for n, places in web.populations.items()
        }
        half = len(u) // 2
        rare = {n for n, t in totals.items() if t[half:].max() < -25}
        gone = {n for n in rare if totals[n][half:].max() < totals[n][:half].max()}
        absent = [k for n in rare for k in web.populations[n]]
        late = np.delete(u[half:], absent, axis=1)
        logs, days = u[-1], min(1.5 * days, 12000)
        for n in rare:
            logs[web.populations[n]] += max(0, -100 - totals[n][-1])
        ranges = np.array([late.min(0), late.max(0)])
        swing = np.ptp(ranges, axis=0).max(initial=0)
        community = "+".join(n for n in web.populations if n not in rare) or "none"
        if gone == rare and swing < 1e-4:
            return community, "equilibrium", np.exp(ranges)
        comparable = gone == rare and before is not None and before.shape == ranges.shape
        # Large swings may be irregular, and then repeat only roughly.
        if comparable and np.abs(ranges - before).max() < (0.02 if swing < 3 else 0.25) * swing:
            return community, "oscillation", np.exp(ranges)
        before = ranges
    return None


def attractors(
    web: Web, params: Mapping[str, float], starts: int, random: np.random.Generator, lead: float = 0
) -> dict[tuple[str, str], int]:
    """How many attractors of each community and kind the runs reach, after `lead` days."""
    total, found = params[web.total], dict[tuple[str, str], list[np.ndarray]]()
    if total == 0:
        return {("none", "equilibrium"): 1}
    for k in range(starts):
        logs = random_start(web, total, random, (2, 4)[k % 2])
        if lead:
            logs = run(web, params, logs, np.linspace(0, lead, 100), 1e-7)[-1]
            logs = np.maximum(logs, -300)
        if end := _settled(web, params, logs):
            known, ranges = found.setdefault(end[:2], []), end[2]
            room = 0.3 * np.ptp(ranges, axis=0).max(initial=0) + 1e-3 * ranges
            if not any((np.abs(ranges - other) <= room).all() for other in known):
                known.append(ranges)
    return {key: len(known) for key, known in found.items()}
