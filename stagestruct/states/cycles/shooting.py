"""Periodic orbits by multiple shooting, in the chart's coordinates.

All segments are the lanes of one solve, each in its own time from 0 to 1.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stagestruct.engine.fusing import OPTIONS, fused, reading
from stagestruct.equations.equations import Equations
from stagestruct.numerics import dopri8 as segments
from stagestruct.numerics.derivatives import evaluate, linearise, rows
from stagestruct.numerics.implicit import implicit, reversible
from stagestruct.numerics.linear import product
from stagestruct.numerics.newton import newton
from stagestruct.states.log_coordinates import ABSENT, Chart

SEGMENTS = 32
TIGHT = 1e-11
_SAMPLES = 128
_MOST_STEPS = 2**12


class Orbit(NamedTuple):
    # The start of each segment, (coordinates, segments), and its share of the period.
    nodes: Any
    mesh: Any
    period: Any
    # The coordinates that are solved for: those of resources and of the populations present.
    core: Any


class Shot(NamedTuple):
    """Where each segment ends, the field there, and the end's derivatives."""

    ends: Any
    slopes: Any
    by_start: Any
    by_parameters: Any


def _solve(
    field: Callable[[Array], Array], start: Array, tolerance: Any, samples: int = 0
) -> Array:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: field(y)),
        diffrax.Dopri8(),
        0.0,
        1.0,
        None,
        start,
        saveat=diffrax.SaveAt(ts=jnp.linspace(0, 1, samples + 1))
        if samples
        else diffrax.SaveAt(t1=True),
        stepsize_controller=diffrax.PIDController(
            rtol=tolerance / 10,
            atol=tolerance,
            dtmin=1e-12,
            force_dtmin=False,
            norm=lambda e: jnp.abs(e).max(),
        ),
        adjoint=diffrax.ForwardMode(),
        max_steps=_MOST_STEPS,
        throw=False,
    )
    assert solution.ys is not None
    ys = jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys, jnp.nan)
    return ys if samples else ys[0]


def flow(equations: Equations, nodes: Array, durations: Array, p: Array, samples: int = 0) -> Array:
    """The end of each segment; with `samples`, also so many evenly spaced states before it."""
    chart, lanes = Chart(equations), jnp.broadcast_to(p[:, None], (len(p), len(durations)))

    # As a change from the start, so that an absent population's growth keeps its digits.
    def field(change: Array) -> Array:
        return durations * evaluate(chart.field, nodes + change, lanes)

    return nodes + _solve(field, jnp.zeros_like(nodes), TIGHT, samples)


def shoot(equations: Equations, orbit: Orbit, p: Array, along: Array, tolerance: Any) -> Shot:
    """The segments with their variational equations; `along` has directions of `p` in rows."""
    chart, (size, lanes) = Chart(equations), orbit.nodes.shape
    durations, count = orbit.mesh * orbit.period, len(along)
    wide = jnp.broadcast_to(
        jnp.concatenate([p, along.ravel()])[:, None], ((count + 1) * len(p), lanes)
    )

    def moved(z: list[Array], q: list[Array]) -> list[Array]:
        n = len(p)
        at = [q[i] + sum(z[size + k] * q[(k + 1) * n + i] for k in range(count)) for i in range(n)]
        return chart.field(z[:size], at)

    def tangent_field(u: Array) -> tuple[Array, Array]:
        return linearise(moved, jnp.concatenate([u, jnp.zeros((count, lanes))]), wide)

    def field(y: Array) -> Array:
        slope, jacobian = tangent_field(orbit.nodes + y[:, 0])
        direct = jnp.concatenate(
            [slope[:, None], jnp.zeros((size, size, lanes)), jacobian[:, size:]], 1
        )
        carried = product(jacobian[:, :size], y) * (np.arange(y.shape[1]) > 0)[:, None]
        return lax.optimization_barrier(durations * (lax.optimization_barrier(direct) + carried))

    start = jnp.broadcast_to(
        np.eye(size, 1 + size + count, 1)[..., None], (size, 1 + size + count, lanes)
    )
    # Where the orbit itself may be rough, its derivatives need only steer Newton's method.
    slack = jnp.where(np.arange(1 + size + count) > 0, jnp.clip(tolerance / TIGHT, 1, 100), 1)
    y = segments.integrate(field, start, tolerance * slack[:, None])
    ends = orbit.nodes + y[:, 0]
    slopes = rows(jax.vmap(chart.field, (0, None))(list(ends), list(p)))
    return Shot(ends, slopes, y[:, 1 : 1 + size], y[:, 1 + size :])


@partial(jax.jit, static_argnums=0, compiler_options=OPTIONS)
def _shoot_alone(equations: Equations, *arguments: Any) -> Shot:
    def run(*given: Any) -> Shot:
        orbit, p, along, tolerance = given
        return shoot(equations, orbit, p, along, reading(given, tolerance))

    return fused(run, *arguments)


def shot_of(
    equations: Equations, orbit: Orbit, p: Any, along: Any, tolerance: float, xp: Any
) -> Shot:
    """`shoot`, on the host or traced. The host always takes two directions, to compile once."""
    if xp is jnp:
        return shoot(equations, orbit, p, along, tolerance)
    both = np.zeros((2, len(p)))
    both[: len(along)] = along
    orbit = orbit._replace(period=np.float64(orbit.period))
    shot = Shot(*map(np.asarray, _shoot_alone(equations, orbit, p, both, np.float64(tolerance))))
    return shot._replace(by_parameters=shot.by_parameters[:, : len(along)])


def pack(orbit: Orbit, xp: Any = np) -> Any:
    return xp.append(orbit.nodes.T.ravel(), xp.log(orbit.period))


def unpack(z: Any, like: Orbit, xp: Any = np) -> Orbit:
    size = like.nodes.size
    nodes = xp.where(like.core[:, None], z[:size].reshape(SEGMENTS, -1).T, like.nodes)
    return like._replace(nodes=nodes, period=xp.exp(z[size]))


def _phase(reference: Orbit, xp: Any) -> Any:
    """The direction along the orbit, in which its nodes must not slide."""
    ahead = xp.roll(reference.nodes, -1, 1) - xp.roll(reference.nodes, 1, 1)
    return xp.where(reference.core[:, None], ahead, 0.0)


def mismatch(orbit: Orbit, ends: Any, reference: Orbit, xp: Any) -> Any:
    gaps = xp.where(orbit.core[:, None], ends - xp.roll(orbit.nodes, -1, 1), 0.0)
    return xp.append(
        gaps.T.ravel(), (_phase(reference, xp) * (orbit.nodes - reference.nodes)).sum()
    )


def periodic_system(orbit: Orbit, shot: Shot, reference: Orbit, xp: Any) -> tuple[Any, Any]:
    """The residual, and its Jacobian in the nodes, the log of the period, and the directions."""
    size, core = len(orbit.nodes), orbit.core
    same, following = np.eye(SEGMENTS), np.roll(np.eye(SEGMENTS), 1, 1)
    own = (
        xp.where((core[:, None] & core)[..., None], shot.by_start, 0.0) + xp.diag(~core)[..., None]
    )
    blocks = xp.transpose(own, (2, 0, 1))[:, :, None] * same[:, None, :, None]
    blocks = blocks - following[:, None, :, None] * xp.diag(core)[None, :, None]
    stretch = (shot.slopes * orbit.mesh * orbit.period)[:, None]
    others = xp.where(core[:, None, None], xp.concatenate([stretch, shot.by_parameters], 1), 0.0)
    count = size * SEGMENTS
    top = xp.hstack(
        [blocks.reshape(count, count), xp.transpose(others, (2, 0, 1)).reshape(count, -1)]
    )
    bottom = xp.append(_phase(reference, xp).T.ravel(), xp.zeros(others.shape[1]))
    return mismatch(orbit, shot.ends, reference, xp), xp.vstack([top, bottom])


def refine(equations: Equations, guess: Orbit, p: Any, xp: Any = np) -> tuple[Orbit, Any]:
    """The periodic orbit near a guess, and whether Newton's method converged."""

    def system(z: Any) -> tuple[Any, Any]:
        orbit = unpack(z, guess, xp)
        shot = shot_of(equations, orbit, p, xp.zeros((0, len(p))), TIGHT, xp)
        return periodic_system(orbit, shot, guess, xp)

    z, converged, _ = newton(
        system, pack(guess, xp), tolerance=1e-7, reach=1.5, iterations=30, xp=xp
    )
    return unpack(z, guess, xp), converged


def held(z: Array, reference: Orbit) -> Array:
    """A residual that pins the coordinates outside the core."""
    size = reference.nodes.size
    outside = jnp.tile(~reference.core, SEGMENTS)
    return jnp.append(jnp.where(outside, z[:size] - reference.nodes.T.ravel(), 0.0), 0.0)


def follow(equations: Equations, orbit: Orbit, p: Array) -> Orbit:
    """A solved orbit as a differentiable function of the parameters."""

    def residual(z: Array, p: Array, reference: Orbit) -> Array:
        at = unpack(z, reference, jnp)
        ends = reversible(lambda a: flow(equations, *a))((at.nodes, at.mesh * at.period, p))
        return mismatch(at, ends, reference, jnp) + held(z, reference)

    orbit = lax.stop_gradient(orbit)
    return unpack(implicit(residual, pack(orbit, jnp), p, orbit), orbit, jnp)


def linearised(equations: Equations, orbit: Orbit, p: Array) -> Orbit:
    """As `follow`, to first order only, and many times faster for all parameters at once."""
    fixed = lax.stop_gradient(p)
    shot = shoot(equations, orbit, fixed, jnp.diag(jnp.where(fixed == 0, 1.0, fixed)), TIGHT)
    jacobian = periodic_system(orbit, shot, orbit, jnp)[1]
    slopes = -jnp.linalg.solve(jacobian[:, : len(jacobian)], jacobian[:, len(jacobian) :])
    change = (p - fixed) / jnp.where(fixed == 0, 1.0, fixed)
    return unpack(pack(orbit, jnp) + slopes @ change, orbit, jnp)


@partial(jax.jit, static_argnums=0)
def sample(equations: Equations, orbit: Orbit, p: Array) -> tuple[Array, Array]:
    """Times, (segments, samples), and the coordinates there, (coordinates, segments, samples)."""
    durations = orbit.mesh * orbit.period
    u = flow(equations, orbit.nodes, durations, p, _SAMPLES)
    times = (jnp.cumsum(durations) - durations)[:, None] + durations[:, None] * np.linspace(
        0, 1, _SAMPLES + 1
    )
    return times, jnp.moveaxis(u, 0, -1)


def meshed(chart: Chart, times: np.ndarray, u: np.ndarray, core: np.ndarray) -> Orbit:
    """The orbit through one period of samples, with short segments where it moves fast."""
    period = times[-1] - times[0]
    path = np.r_[0, np.cumsum(np.linalg.norm(np.diff(u[core]), axis=0))]
    progress = (times - times[0]) / period + path / (path[-1] + 1e-300)
    cuts = np.interp(np.linspace(0, progress[-1], SEGMENTS + 1), progress, times)
    nodes = np.array([np.interp(cuts[:-1], times, row) for row in u])
    outside = np.where(chart.is_log, ABSENT, 0.0)[:, None]
    return Orbit(np.where(core[:, None], nodes, outside), np.diff(cuts) / period, period, core)


def remeshed(equations: Equations, orbit: Orbit, p: np.ndarray, turns: float = 1) -> Orbit:
    """A guess with a fresh mesh, for so many turns of the orbit: 2 doubles it, 1/2 halves it."""
    times, u = (np.asarray(a) for a in sample(equations, orbit, p))
    times, u = times[:, :-1].ravel(), u[..., :-1].reshape(len(u), -1)
    times, u = np.r_[times, times + orbit.period, 2 * orbit.period], np.hstack([u, u, u[:, :1]])
    last = np.abs(times - turns * orbit.period).argmin() + 1
    guess = meshed(Chart(equations), times[:last], u[:, :last], orbit.core)
    return guess._replace(period=turns * orbit.period)
