"""Pseudo-arclength continuation of a curve in each lane."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from stagestruct.arrays import (
    Array,
    ArrayModule,
    Count,
    LaneFloats,
    LaneInts,
    LaneMask,
    LaneMatrices,
    LaneVectors,
)
from stagestruct.numerics import linear
from stagestruct.numerics.control import loop, module_of, with_row

# Steps recorded in one call.
ROWS = 96
# In relative distance. Longer steps would let a parabola through three vertices miss two zeros.
LONGEST_STEP = 0.12
# Near rounding error, where a curve has stalled.
_SHORTEST_STEP = 1e-11
# A kink turns the tangent however short the step, so a step this short may turn it at will.
_CORNER = 1e-6
# From a good predictor Newton needs three or four. More mean that the step was too long.
_ITERATIONS = 7
# Newton converges quadratically, so after a correction this small the point is exact to rounding.
_TOLERANCE = 1e-8
# A step is kept if the tangent turned by less than 14 degrees, and the next is longer below 7.
_SMOOTH_COSINE, _STRAIGHT_COSINE = 0.97, 0.993
# A corrector that moves further than this share of the step may have reached another curve.
_MOST_DRIFT = 0.3
_LENGTHEN, _SHORTEN = 1.7, 0.4
# A step takes at most this share of a falling total, so that it cannot pass through zero.
_MOST_LOSS = 0.9
# A total has vanished, or grown without bound, at these multiples of its floor.
VANISHING, _UNBOUNDED = 1e-7, 1e9
# Relative errors that rounding may leave: in landing on a stop, in the sign of a coordinate or a
# tangent, and in coming back to the origin.
_AT_STOP, _SIGN_ERROR, _AT_ORIGIN = 1e-12, 1e-9, 1e-6


class End(IntEnum):
    NOT_YET = 0
    BOUND = 1
    VANISHED = 2
    CLOSED = 3
    UNBOUNDED = 4
    STALLED = 5
    TOO_LONG = 6


class CurvePoint(NamedTuple):
    """How far each lane has come."""

    z: LaneVectors
    tangent: LaneVectors
    # 0 asks for `z` to be corrected across the tangent, with no step.
    h: LaneFloats
    # What the system carries from each point to the next.
    memory: Float[Array, "memory lanes"]
    end: LaneInts


class Domain(NamedTuple):
    """Where a curve may go. Distances are relative, in `dz / (min(|z|, cap) + floor)`."""

    floor: LaneVectors
    cap: LaneVectors
    # Values of the last coordinates, the parameters, that a curve must land on when it passes.
    # They rise, and the first and last are the bounds.
    stops: Float[Array, "free stops lanes"]
    # Where the curve began, to see it close; NaN if that is no stop.
    origin: LaneVectors
    # Which totals must stay positive in this lane.
    watched: Bool[Array, "totals lanes"]


# From a point and its memory: the residual, its Jacobian, and the memory for the next point.
DefiningSystem = Callable[[LaneVectors, Array], tuple[LaneVectors, LaneMatrices, Array]]
# The point and memory that each step reached; NaN where it was not taken.
Record = Float[Array, "steps n+memory lanes"]


def weights(
    z: LaneVectors, floor: LaneVectors, cap: LaneVectors, xp: ArrayModule = np
) -> LaneVectors:
    return 1 / (xp.minimum(xp.abs(z), cap) + floor)


def _correct(
    system: DefiningSystem, guess: LaneVectors, memory: Array, normal: LaneVectors,
    w: LaneVectors, strict: LaneVectors, busy: LaneMask,
) -> tuple[LaneVectors, LaneVectors, Array, LaneMask]:  # fmt: skip
    """Newton's method across `normal`: the point, its tangent and memory, and if it converged."""
    xp = module_of(guess)
    last = (np.arange(len(guess)) == len(guess) - 1)[:, None]

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, z, old_tangent, old_memory, done = state
        residual, jacobian, remembered = system(z, memory)
        jacobian = jacobian / w[None]
        weight = 1 / (xp.abs(jacobian).max(1) + 1e-300)
        matrix = xp.concatenate([jacobian * weight[:, None], normal[None]])
        gap = xp.concatenate([-residual * weight, xp.zeros_like(z[:1])])
        solved = linear.solve(matrix, xp.stack([gap, last + 0 * gap], 1)).x
        change = solved[:, 0] / w
        new = z + change, solved[:, 1] / w, remembered
        kept = (
            xp.where(done, a, b) for a, b in zip((z, old_tangent, old_memory), new, strict=True)
        )
        return k + 1, *kept, done | ((xp.abs(change) * strict).max(0) < _TOLERANCE)

    state = xp.int32(0), guess, guess, memory, ~busy
    return loop(lambda s: (s[0] < _ITERATIONS) & ~s[-1].all(), iterate, state, xp)[1:]


def continue_curves(
    system: DefiningSystem,
    totals: Bool[Array, "totals n"],
    signed: Bool[Array, " n"],
    steps: Count,
    start: CurvePoint,
    domain: Domain,
) -> tuple[CurvePoint, Record]:
    """Take up to `steps` steps of the predictor and the corrector.

    `totals` has a row for each sum of coordinates that ends the curve at zero. Only `signed`
    coordinates may be negative.
    """
    xp, size, count = module_of(start.z), len(start.z), len(domain.stops)
    low, high = domain.stops[:, 0], domain.stops[:, -1]
    slack = _AT_STOP * (high - low)

    def total(z: LaneVectors) -> Float[Array, "totals lanes"]:
        return xp.where(totals[..., None], z[None], 0.0).sum(1)

    def step(state: tuple[Count, CurvePoint, Record]) -> tuple[Count, CurvePoint, Record]:
        k, (z, tangent, h, memory, end), record = state
        w = weights(z, domain.floor, domain.cap, xp)
        t = tangent / xp.sqrt(((tangent * w) ** 2).sum(0))
        fresh, busy = h == 0, end == End.NOT_YET
        amount, falling = total(z), -total(t)
        room = xp.where(domain.watched & (falling > 0), _MOST_LOSS * amount / falling, xp.inf)
        length = xp.minimum(h, room.min(0, initial=xp.inf))

        at, heading = z[-count:], t[-count:]
        above = xp.where(domain.stops > (at + slack)[:, None], domain.stops, xp.inf).min(1)
        below = xp.where(domain.stops < (at - slack)[:, None], domain.stops, -xp.inf).max(1)
        target = xp.where(heading > 0, above, below)
        way = xp.abs((target - at) / heading)
        lands = (way <= length) & (way == way.min(0))
        length = xp.minimum(length, way.min(0))
        guess = z + length * t
        guess = xp.concatenate([guess[:-count], xp.where(lands, target, guess[-count:])])
        fixed = xp.concatenate([0 * z[:-count], xp.where(lands, xp.sign(heading), 0.0)])
        normal = xp.where(lands.any(0), fixed, t * w)
        # The stages of a vanishing population must converge too, small as they are: to four digits.
        own = xp.where(
            totals[..., None] & domain.watched[:, None], 1e-4 / total(guess)[:, None], 0.0
        )
        strict = xp.maximum(w, own.max(0, initial=0.0))
        new, turned, remembered, converged = _correct(
            system, guess, memory, normal, w, strict, busy
        )

        cosine = (turned * t * w * w).sum(0) / xp.sqrt(((turned * w) ** 2).sum(0))
        drift = xp.sqrt((((new - guess) * w) ** 2).sum(0))
        follows = (cosine > _SMOOTH_COSINE) & (drift < _MOST_DRIFT * length + _CORNER / 10)
        smooth = fresh | (h < _CORNER) | follows
        there = new[-count:]
        within = (there <= xp.minimum(above, high) + slack) & (
            there >= xp.maximum(below, low) - slack
        )
        positive = (signed[:, None] | (new > -_SIGN_ERROR * domain.floor)).all(0)
        positive &= (~domain.watched | (total(new) > 0)).all(0)
        taken = busy & converged & smooth & (fresh | within.all(0)) & positive
        taken &= xp.isfinite(turned).all(0) & (drift < 1)
        new = xp.where(signed[:, None], new, xp.maximum(new, 0.0))

        outward = xp.where(turned[-count:] > 0, there >= high - slack, there <= low + slack)
        outward &= xp.abs(turned * w)[-count:] > _SIGN_ERROR * xp.abs(turned * w).max(0)
        least = VANISHING * total(domain.floor)
        vanished = domain.watched & (total(new) < least) & (total(turned) < 0)
        back = xp.abs((new - domain.origin) * w).max(0) < _AT_ORIGIN
        ends = (
            (End.CLOSED, ~fresh & back & lands.any(0)),
            (End.UNBOUNDED, (~signed[:, None] & (new > _UNBOUNDED * domain.floor)).any(0)),
            (End.VANISHED, vanished.any(0)),
            (End.BOUND, outward.any(0)),
        )
        for reason, met in ends:
            end = xp.where(taken & met, int(reason), end)
        end = xp.where(busy & ~taken & (length < _SHORTEST_STEP), int(End.STALLED), end)
        longer = xp.minimum(xp.where(cosine > _STRAIGHT_COSINE, _LENGTHEN * h, h), LONGEST_STEP)
        h = xp.where(taken, xp.where(fresh, LONGEST_STEP / 4, longer), _SHORTEN * length)
        row = xp.where(taken, xp.concatenate([new, remembered]), xp.nan)
        z, tangent, memory = (
            xp.where(taken, a, b) for a, b in ((new, z), (turned, tangent), (remembered, memory))
        )
        record = with_row(record, k, row)
        return k + 1, CurvePoint(z, tangent, h, memory, end), record

    def unfinished(state: tuple[Count, CurvePoint, Record]) -> Array:
        return (state[0] < steps) & (state[1].end == End.NOT_YET).any()

    record = xp.full((ROWS, size + len(start.memory), len(start.h)), xp.nan)
    return loop(unfinished, step, (xp.int32(0), start, record), xp)[1:]
