"""Where branches of cycles begin, and the meshes that they are followed on."""

from typing import NamedTuple

import numpy as np

from stagestruct.bifurcations.cycles.bifurcation import CycleThreshold
from stagestruct.bifurcations.cycles.defining_systems import packed
from stagestruct.bifurcations.equilibria.defining_systems import whole_state
from stagestruct.bifurcations.threshold import EquilibriumThreshold
from stagestruct.equations.equations import Equations
from stagestruct.states.cycles import floquet, shooting
from stagestruct.states.cycles.shooting import SEGMENTS, TIGHT, Orbit
from stagestruct.states.log_coordinates import ABSENT, Chart

# The swing, in logarithms, of the first cycle next to a Hopf point or a period doubling.
FIRST_SWING = 4e-3
# A member has vanished this far below its usual logarithm.
VANISHED = 16.0


class Start(NamedTuple):
    """A guess of a branch's first cycle, and the direction in which the branch leaves it."""

    orbit: Orbit
    value: float
    direction: np.ndarray
    doublings: int
    # How far along the direction the guess lies from the period doubling that it leaves.
    offset: float = 0.0


def _direction(nodes: np.ndarray) -> np.ndarray:
    return np.r_[nodes.T.ravel(), 0.0, 0.0]


def _outside(chart: Chart, nodes: np.ndarray, core: np.ndarray) -> np.ndarray:
    return np.where(core[:, None], nodes, np.where(chart.is_log, ABSENT, 0.0)[:, None])


def from_cycle(orbit: Orbit, value: float, sign: int) -> Start:
    return Start(orbit, value, np.r_[np.zeros(orbit.nodes.size + 1), sign], 0)


def from_hopf(found: EquilibriumThreshold) -> Start:
    equations, point = found.model._equations, found._point
    chart, v = Chart(equations), point.v * point.x
    phase = 2 * np.pi * np.arange(SEGMENTS) / SEGMENTS
    ahead = found._equilibrium.jacobian @ v / found.frequency
    wave = np.outer(v, np.cos(phase)) + np.outer(ahead, np.sin(phase))
    core = found._setting.here & (point.x > 0)
    wave *= FIRST_SWING / np.abs(wave[core] / point.x[core, None]).max()
    nodes = _outside(
        chart, chart.encode(np.array(whole_state(equations, point.x[:, None] + wave))), core
    )
    orbit = Orbit(nodes, np.full(SEGMENTS, 1 / SEGMENTS), 2 * np.pi / found.frequency, core)
    return Start(orbit, found.value, _direction(nodes - nodes.mean(1, keepdims=True)), 0)


def from_doubling(found: CycleThreshold, doublings: int) -> Start:
    orbit, p = found._orbit, found.model._vector
    shot = shooting.shot_of(found.model._equations, orbit, p, np.zeros((0, len(p))), TIGHT, np)
    values, vectors = np.linalg.eig(floquet.monodromy(orbit, shot, np))
    wave = [vectors[:, np.abs(values + 1).argmin()].real]
    for k in range(SEGMENTS - 1):
        wave.append(orbit.core * (shot.by_start[..., k] @ wave[-1]))
    half = np.transpose(wave)[:, ::2]
    change = np.hstack([half, -half]) / np.abs(half).max()
    size = FIRST_SWING * np.clip(np.ptp(orbit.nodes, axis=1).max(), 0.2, 5)
    mesh = np.tile(orbit.mesh.reshape(-1, 2).sum(1), 2) / 2
    doubled = Orbit(
        np.tile(orbit.nodes[:, ::2], 2) + size * change, mesh, 2 * orbit.period, orbit.core
    )
    return Start(doubled, found.value, _direction(change), doublings + 1, size)


def from_invasion(found: CycleThreshold, usual: np.ndarray, doublings: int) -> Start:
    equations, orbit = found.model._equations, found._orbit
    chart, p = Chart(equations), found.model._vector
    head = chart.heads[list(equations.populations).index(str(found.invader))]
    own = chart.groups[head]
    nodes = np.where((own & ~chart.is_log)[:, None], 1 / own.sum(), orbit.nodes)
    # Passing each segment's end on to the next brings the stages into their periodic shares.
    for _ in range(1 + 3 * SEGMENTS * (own.sum() > 1)):
        ends = shooting.shot_of(
            equations, orbit._replace(nodes=nodes), p, np.zeros((0, len(p))), 1e-6, np
        ).ends
        nodes = np.where((own & ~chart.is_log)[:, None], np.roll(ends, 1, 1), nodes)
    level = np.r_[0, np.cumsum(ends[head] - nodes[head])[:-1]]
    nodes[head] = level - level.max() + usual[head] - VANISHED + 2
    rise = np.zeros_like(nodes)
    rise[head] = 1
    return Start(
        orbit._replace(nodes=nodes, core=orbit.core | own), found.value, _direction(rise), doublings
    )


def without(chart: Chart, orbit: Orbit, gone: np.ndarray) -> Orbit:
    core = orbit.core & ~gone[chart.head]
    return orbit._replace(nodes=_outside(chart, orbit.nodes, core), core=core)


def remeshed(
    equations: Equations, orbit: Orbit, value: float, p: np.ndarray, direction: np.ndarray
) -> tuple[Orbit, np.ndarray, np.ndarray] | None:
    """If the mesh has grown uneven: the orbit on a new one, packed, and the direction on it."""
    chords = np.linalg.norm((np.roll(orbit.nodes, -1, 1) - orbit.nodes)[orbit.core], axis=0)
    if (orbit.mesh + chords / chords.sum()).max() < 3.6 / SEGMENTS:
        return None
    new = shooting.remeshed(equations, orbit, p)
    old_times, new_times = (np.cumsum(o.mesh) - o.mesh for o in (orbit, new))
    rows = direction[:-2].reshape(SEGMENTS, -1).T
    moved = np.array([np.interp(new_times, old_times, row, period=1) for row in rows])
    return new, packed(new, value), np.r_[moved.T.ravel(), direction[-2:]]
