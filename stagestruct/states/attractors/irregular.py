"""Attractors that never repeat, described by long runs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from stagestruct.ecology.model import Model
from stagestruct.equations.names import label
from stagestruct.states.attractors.limit_sets import Fates
from stagestruct.states.attractors.starts import complete_states
from stagestruct.states.biomasses import by_name
from stagestruct.states.cycles.cycle import Oscillation
from stagestruct.states.log_coordinates import BANISHED, Chart
from stagestruct.states.runs.segments import amplitude, run_legs, tolerance_for

_RUNS, _LEGS, _STEPS_IN_A_LEG = 32, 600, 24
_SEPARATION = 1e-7


class Irregular(Oscillation, eqx.Module):
    """Chaos, or motion with several frequencies. Its figures are estimates from long runs.

    Attributes:
        model: The model.
        community: The populations that persist.
        lyapunov_exponent: The largest, per unit of time: positive for chaos, near 0 otherwise.
    """

    model: Model
    community: tuple[str, ...] = eqx.field(static=True)
    lyapunov_exponent: float
    _x: Any
    _summary: Any

    @property
    def kind(self) -> str:
        """`"irregular"`."""
        return "irregular"

    @property
    def minimum(self) -> Mapping[str, Any]:  # type: ignore[override]
        """The least biomass seen of each variable and population."""
        return by_name(self.model, self._summary[0])

    @property
    def mean(self) -> Mapping[str, Any]:  # type: ignore[override]
        """The time average of each variable and population."""
        return by_name(self.model, self._summary[1])

    @property
    def maximum(self) -> Mapping[str, Any]:  # type: ignore[override]
        """The greatest biomass seen of each variable and population."""
        return by_name(self.model, self._summary[2])

    def _title(self) -> str:
        exponent = f"Lyapunov exponent {self.lyapunov_exponent:.3g}"
        return f"Irregular attractor of {label(self.community)}, {exponent}"


class Observation(NamedTuple):
    attractor: Irregular
    # The coordinates where each run ended.
    ends: np.ndarray
    chaotic: bool
    # Whether it is regular, and its swings shrank: a slow approach to something smaller.
    fading: bool


def observe(model: Model, fate: Fates) -> Observation:
    """Follow one oscillation with many runs."""
    equations, chart = model._equations, Chart(model._equations)
    core, size = fate.core, amplitude(fate.low, fate.high, fate.core)[0]
    lanes = 2 * _RUNS
    p, follows = model._vector[:, None].repeat(lanes, 1), np.arange(lanes) % 2
    tolerance, zero = np.full(lanes, 0.1 * tolerance_for(size)), np.zeros(lanes)

    def run(u: np.ndarray, h: np.ndarray, steps: int, duration: np.ndarray) -> Any:
        return run_legs(equations, steps, u, p, h, duration, tolerance, u > np.inf, zero, follows)

    u = np.where(core | ~chart.is_log[:, None], fate.u, BANISHED).repeat(lanes, 1)
    pace = run(u, zero, 1000, zero + np.inf).time[0] / 1000
    # The runs start at different times along the attractor, each with a close companion.
    leg = run(u, zero, 4000, pace * 2000 * np.linspace(0.01, 1, _RUNS).repeat(2))
    u, apart = leg.u, np.cos(np.arange(chart.size))[:, None] * core + np.zeros(_RUNS)
    random = np.random.default_rng(0)
    states, growth, times = [], [], []
    lows, highs = [], []
    for _ in range(_LEGS):
        u[:, 1::2] = u[:, ::2] + _SEPARATION * apart / np.linalg.norm(apart, axis=0)
        # Random lengths, so that the samples cannot keep step with the motion.
        leg = run(
            u, leg.h, 4000, (pace * _STEPS_IN_A_LEG * random.uniform(0.5, 1.5, _RUNS)).repeat(2)
        )
        u, apart = leg.u, (leg.u[:, 1::2] - leg.u[:, ::2]) * core + 1e-30 * core
        lows.append(leg.low.min(1))
        highs.append(leg.high.max(1))
        states.append(u[:, ::2].copy())
        growth.append(np.log(np.linalg.norm(apart, axis=0) / _SEPARATION))
        times.append(leg.time[::2])

    x = chart.biomass(np.hstack(states))
    x[equations.dynamic] *= core
    x = np.maximum(complete_states(equations, None, x, p[:, :1].repeat(x.shape[1], 1)), 0)
    values = model._totals @ x
    least, most = values.min(1), values.max(1)
    # The legs saw every step of each total, where the samples saw few.
    for name, stages in ({v: (v,) for v in model.variables} | dict(model.populations)).items():
        own = np.flatnonzero(np.isin(np.array(model.variables)[equations.dynamic], stages))
        if len(own) and core[own[0], 0] and chart.groups[own[0]].sum() == len(own):
            k = model._names.index(name)
            least[k], most[k] = np.exp(np.min(lows, 0)[own[0]]), np.exp(np.max(highs, 0)[own[0]])
    settled = _LEGS // 10
    exponent = float(np.sum(growth[settled:]) / np.sum(times[settled:]))
    community = model._community(core[chart.heads, 0])
    summary = np.array([least, values.mean(1), most])
    chaotic = bool(np.sum(growth[settled:]) / _RUNS > 5)
    early, late = (
        amplitude(np.min(lows[part], 0), np.max(highs[part], 0), core[:, 0])
        for part in (slice(_LEGS // 4), slice(-_LEGS // 4, None))
    )
    attractor = Irregular(model, community, exponent, x[:, -1], summary)
    return Observation(attractor, states[-1], chaotic, not chaotic and late < 0.998 * early)
