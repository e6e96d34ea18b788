"""Periodic orbits by multiple shooting, in the chart's coordinates.

All segments are the lanes of one solve, each in its own time from 0 to 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from stagestruct.arrays import (
    Array,
    ArrayModule,
    Coordinates,
    DynamicMask,
    Flag,
    LaneCoordinates,
    LaneFloats,
    LaneMatrices,
    Matrix,
    Parameters,
    Scalar,
    Vector,
)
from stagestruct.engine.compiled import Compiled
from stagestruct.equations.derivatives import evaluate, linearise
from stagestruct.equations.equations import Equations
from stagestruct.numerics import dopri8
from stagestruct.numerics.implicit import implicit, reversible
from stagestruct.numerics.linear import product
from stagestruct.numerics.newton import newton
from stagestruct.states.log_coordinates import Chart, field

# Enough that no segment magnifies an error by much, and one batch of lanes.
SEGMENTS = 32
# The tolerance of integration: as tight as rounding allows over the steps of one segment.
TIGHT = 1e-11
# In each segment: with these, Simpson's rule and a parabola give the means and the extremes.
_SAMPLES = 128
_MOST_STEPS = 2**12
Nodes = Float[Array, "dynamic segments"]
# The nodes, one after the other, and the logarithm of the period.
Packed = Float[Array, " unknowns"]
Directions = Float[Array, "directions parameters"]


class Orbit(NamedTuple):
    # The start of each segment, and its share of the period.
    nodes: Nodes
    mesh: Float[Array, " segments"]
    period: Scalar
    # The coordinates that are solved for: those of resources and of the populations present.
    resident: DynamicMask

    @property
    def amplitude(self) -> float:
        """The widest range of a resident coordinate. For the host alone."""
        return float(np.ptp(self.nodes[self.resident], axis=1).max())


class Shot(NamedTuple):
    """Where each segment ends, the field there, and the end's derivatives."""

    ends: Nodes
    slopes: Nodes
    by_start: Float[Array, "dynamic dynamic segments"]
    by_parameters: Float[Array, "dynamic directions segments"]


def _solve(
    slope: Callable[[Nodes], Nodes], start: Nodes, tolerance: Scalar, samples: int = 0
) -> Float[Array, "*samples dynamic segments"]:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: slope(y)),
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


def flow(
    equations: Equations, nodes: Nodes, durations: LaneFloats, p: Parameters, samples: int = 0
) -> Float[Array, "*samples dynamic segments"]:
    """The end of each segment; with `samples`, also so many evenly spaced states before it."""
    lanes = jnp.broadcast_to(p[:, None], (len(p), len(durations)))

    # As a change from the start, so that an absent population's growth keeps its digits.
    def slope(change: Nodes) -> Nodes:
        return durations * evaluate(field, equations, nodes + change, lanes)

    return nodes + _solve(slope, jnp.zeros_like(nodes), TIGHT, samples)


def _moved_field(equations: Equations, z: Vector, p: Parameters, *along: Parameters) -> Coordinates:
    """The field, as the last coordinates move the parameters in some directions."""
    size = len(z) - len(along)
    return field(equations, z[:size], sum((own * z[size + k] for k, own in enumerate(along)), p))


def shoot(
    equations: Equations, orbit: Orbit, p: Parameters, along: Directions, tolerance: Scalar
) -> Shot:
    """The segments with their variational equations."""
    (size, lanes), durations, count = orbit.nodes.shape, orbit.mesh * orbit.period, len(along)
    wide = [jnp.broadcast_to(a[:, None], (len(p), lanes)) for a in (p, *along)]

    def variation(y: LaneMatrices) -> LaneMatrices:
        z = jnp.concatenate([orbit.nodes + y[:, 0], jnp.zeros((count, lanes))])
        slope, jacobian = linearise(_moved_field, equations, z, *wide)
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
    y = dopri8.integrate(variation, start, tolerance * slack[:, None])
    ends = orbit.nodes + y[:, 0]
    slopes = evaluate(field, equations, ends, wide[0])
    return Shot(ends, slopes, y[:, 1 : 1 + size], y[:, 1 + size :])


_shoot_alone = Compiled(shoot, fuse=True)


def shot_of(
    equations: Equations,
    orbit: Orbit,
    p: Parameters,
    along: Directions,
    tolerance: float,
    xp: ArrayModule,
) -> Shot:
    """`shoot`, on the host or traced. The host always takes two directions, to compile once."""
    if xp is jnp:
        return shoot(equations, orbit, p, along, tolerance)
    both = np.zeros((2, len(p)))
    both[: len(along)] = along
    shot = _shoot_alone(equations, orbit, p, both, tolerance)
    return shot._replace(by_parameters=shot.by_parameters[:, : len(along)])


def variations(
    equations: Equations,
    orbit: Orbit,
    p: Parameters,
    xp: ArrayModule = np,
    tolerance: float = TIGHT,
) -> Shot:
    """The segments with their derivatives by the start, and by no parameter."""
    return shot_of(equations, orbit, p, xp.zeros((0, len(p))), tolerance, xp)


def pack(orbit: Orbit, xp: ArrayModule = np) -> Packed:
    return xp.append(orbit.nodes.T.ravel(), xp.log(orbit.period))


def unpack(z: Packed, like: Orbit, xp: ArrayModule = np) -> Orbit:
    size = like.nodes.size
    nodes = xp.where(like.resident[:, None], z[:size].reshape(SEGMENTS, -1).T, like.nodes)
    return like._replace(nodes=nodes, period=xp.exp(z[size]))


def _phase(reference: Orbit, xp: ArrayModule) -> Nodes:
    """The direction along the orbit, in which its nodes must not slide."""
    ahead = xp.roll(reference.nodes, -1, 1) - xp.roll(reference.nodes, 1, 1)
    return xp.where(reference.resident[:, None], ahead, 0.0)


def mismatch(orbit: Orbit, ends: Nodes, reference: Orbit, xp: ArrayModule) -> Packed:
    gaps = xp.where(orbit.resident[:, None], ends - xp.roll(orbit.nodes, -1, 1), 0.0)
    return xp.append(
        gaps.T.ravel(), (_phase(reference, xp) * (orbit.nodes - reference.nodes)).sum()
    )


def periodic_system(
    orbit: Orbit, shot: Shot, reference: Orbit, xp: ArrayModule
) -> tuple[Packed, Matrix]:
    """The residual, and its Jacobian in the nodes, the log of the period, and the directions."""
    size, resident = len(orbit.nodes), orbit.resident
    same, following = np.eye(SEGMENTS), np.roll(np.eye(SEGMENTS), 1, 1)
    own = (
        xp.where((resident[:, None] & resident)[..., None], shot.by_start, 0.0)
        + xp.diag(~resident)[..., None]
    )
    blocks = xp.transpose(own, (2, 0, 1))[:, :, None] * same[:, None, :, None]
    blocks = blocks - following[:, None, :, None] * xp.diag(resident)[None, :, None]
    stretch = (shot.slopes * orbit.mesh * orbit.period)[:, None]
    others = xp.where(
        resident[:, None, None], xp.concatenate([stretch, shot.by_parameters], 1), 0.0
    )
    count = size * SEGMENTS
    top = xp.hstack(
        [blocks.reshape(count, count), xp.transpose(others, (2, 0, 1)).reshape(count, -1)]
    )
    bottom = xp.append(_phase(reference, xp).T.ravel(), xp.zeros(others.shape[1]))
    return mismatch(orbit, shot.ends, reference, xp), xp.vstack([top, bottom])


def refine(
    equations: Equations, guess: Orbit, p: Parameters, xp: ArrayModule = np
) -> tuple[Orbit, Flag]:
    """The periodic orbit near a guess, and whether Newton's method converged."""

    def system(z: Packed) -> tuple[Packed, Matrix]:
        orbit = unpack(z, guess, xp)
        return periodic_system(orbit, variations(equations, orbit, p, xp), guess, xp)

    z, converged, _ = newton(
        system, pack(guess, xp), tolerance=1e-7, reach=1.5, iterations=30, xp=xp
    )
    return unpack(z, guess, xp), converged


def held(z: Packed, reference: Orbit) -> Packed:
    """A residual that pins the coordinates that are not resident."""
    size = reference.nodes.size
    outside = jnp.tile(~reference.resident, SEGMENTS)
    return jnp.append(jnp.where(outside, z[:size] - reference.nodes.T.ravel(), 0.0), 0.0)


def follow(equations: Equations, orbit: Orbit, p: Parameters) -> Orbit:
    """A solved orbit as a differentiable function of the parameters."""

    def residual(z: Packed, p: Parameters, reference: Orbit) -> Packed:
        at = unpack(z, reference, jnp)
        ends = reversible(lambda a: flow(equations, *a))((at.nodes, at.mesh * at.period, p))
        return mismatch(at, ends, reference, jnp) + held(z, reference)

    orbit = lax.stop_gradient(orbit)
    return unpack(implicit(residual, pack(orbit, jnp), p, orbit), orbit, jnp)


def linearised(equations: Equations, orbit: Orbit, p: Parameters) -> Orbit:
    """As `follow`, to first order only, and many times faster for all parameters at once."""
    fixed = lax.stop_gradient(p)
    shot = shoot(equations, orbit, fixed, jnp.diag(jnp.where(fixed == 0, 1.0, fixed)), TIGHT)
    jacobian = periodic_system(orbit, shot, orbit, jnp)[1]
    slopes = -jnp.linalg.solve(jacobian[:, : len(jacobian)], jacobian[:, len(jacobian) :])
    change = (p - fixed) / jnp.where(fixed == 0, 1.0, fixed)
    return unpack(pack(orbit, jnp) + slopes @ change, orbit, jnp)


@Compiled
def sample(
    equations: Equations, orbit: Orbit, p: Parameters
) -> tuple[Float[Array, "segments samples"], Float[Array, "dynamic segments samples"]]:
    """Times in each segment, and the coordinates there."""
    durations = orbit.mesh * orbit.period
    u = flow(equations, orbit.nodes, durations, p, _SAMPLES)
    times = (jnp.cumsum(durations) - durations)[:, None] + durations[:, None] * np.linspace(
        0, 1, _SAMPLES + 1
    )
    return times, jnp.moveaxis(u, 0, -1)


def meshed(chart: Chart, times: LaneFloats, u: LaneCoordinates, resident: DynamicMask) -> Orbit:
    """The orbit through one period of samples, with short segments where it moves fast."""
    period = times[-1] - times[0]
    path = np.r_[0, np.cumsum(np.linalg.norm(np.diff(u[resident]), axis=0))]
    progress = (times - times[0]) / period + path / (path[-1] + 1e-300)
    cuts = np.interp(np.linspace(0, progress[-1], SEGMENTS + 1), progress, times)
    nodes = np.array([np.interp(cuts[:-1], times, row) for row in u])
    return Orbit(chart.outside(nodes, resident), np.diff(cuts) / period, period, resident)


def remeshed(equations: Equations, orbit: Orbit, p: Parameters, turns: float = 1) -> Orbit:
    """A guess with a fresh mesh, for so many turns of the orbit: 2 doubles it, 1/2 halves it."""
    times, u = sample(equations, orbit, p)
    times, u = times[:, :-1].ravel(), u[..., :-1].reshape(len(u), -1)
    times, u = np.r_[times, times + orbit.period, 2 * orbit.period], np.hstack([u, u, u[:, :1]])
    last = np.abs(times - turns * orbit.period).argmin() + 1
    guess = meshed(Chart(equations), times[:last], u[:, :last], orbit.resident)
    return guess._replace(period=turns * orbit.period)
