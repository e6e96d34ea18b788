"""Pseudo-arclength continuation of a curve in each lane."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stagestruct.numerics import linear

# Steps recorded in one call.
ROWS = 96
LONGEST_STEP = 0.12
_SHORTEST_STEP, _CORNER = 1e-11, 1e-6
_ITERATIONS = 7
# A total has vanished, or grown without bound, at these multiples of its floor.
VANISHING, _UNBOUNDED = 1e-7, 1e9


class End(IntEnum):
    NOT_YET = 0
    BOUND = 1
    VANISHED = 2
    CLOSED = 3
    UNBOUNDED = 4
    STALLED = 5
    TOO_LONG = 6


class Walker(NamedTuple):
    z: Any
    tangent: Any
    # 0 asks for `z` to be corrected across the tangent, with no step.
    h: Any
    # What the system carries from each point to the next.
    memory: Any
    end: Any


class Terrain(NamedTuple):
    """Distances are relative, in `dz / (min(|z|, cap) + floor)`."""

    floor: Any
    cap: Any
    # Values of the last coordinates, the parameters, that a curve must land on when it passes:
    # (parameters, stops, lanes), rising. The first and last are the bounds.
    stops: Any
    # Where the curve began, to see it close; NaN if that is no stop.
    origin: Any
    # Which totals must stay positive in this lane.
    watched: Any


def weights(z: Any, floor: Any, cap: Any, xp: Any = np) -> Any:
    return 1 / (xp.minimum(xp.abs(z), cap) + floor)


def walk(
    system: Callable[[Array, Array], tuple[Array, Array, Array]],
    totals: np.ndarray,
    signed: np.ndarray,
    steps: Array,
    walker: Walker,
    terrain: Terrain,
) -> tuple[Walker, Array]:
    """Take up to `steps` steps. Gives the walkers, and each point with its memory; NaN if none.

    `system(z, memory)` gives the residual, its Jacobian and the memory for the next point.
    `totals` is a mask with a row for each sum of coordinates that ends the curve at zero. Only
    `signed` coordinates may be negative.
    """
    size, count = len(walker.z), len(terrain.stops)
    last = (np.arange(size) == size - 1)[:, None]
    low, high = terrain.stops[:, 0], terrain.stops[:, -1]
    slack = 1e-12 * (high - low)

    def total(z: Array) -> Array:
        return jnp.where(totals[..., None], z[None], 0.0).sum(1)

    def correct(
        start: Array, normal: Array, w: Array, strict: Array, memory: Array, busy: Array
    ) -> Any:
        def iterate(state: Any) -> Any:
            k, z, old_tangent, old_memory, done = state
            residual, jacobian, remembered = system(z, memory)
            jacobian = jacobian / w[None]
            weight = 1 / (jnp.abs(jacobian).max(1) + 1e-300)
            matrix = jnp.concatenate([jacobian * weight[:, None], normal[None]])
            gap = jnp.concatenate([-residual * weight, jnp.zeros_like(z[:1])])
            solved = linear.solve(matrix, jnp.stack([gap, last + 0 * gap], 1)).x
            change = solved[:, 0] / w
            new = z + change, solved[:, 1] / w, remembered
            kept = (
                jnp.where(done, a, b)
                for a, b in zip((z, old_tangent, old_memory), new, strict=True)
            )
            return k + 1, *kept, done | ((jnp.abs(change) * strict).max(0) < 1e-8)

        state = jnp.int32(0), start, start, memory, ~busy
        return lax.while_loop(lambda s: (s[0] < _ITERATIONS) & ~s[-1].all(), iterate, state)[1:]

    def step(state: tuple[Array, Walker, Array]) -> tuple[Array, Walker, Array]:
        k, (z, tangent, h, memory, end), record = state
        w = weights(z, terrain.floor, terrain.cap, jnp)
        t = tangent / jnp.sqrt(((tangent * w) ** 2).sum(0))
        fresh, busy = h == 0, end == End.NOT_YET
        amount, falling = total(z), -total(t)
        room = jnp.where(terrain.watched & (falling > 0), 0.9 * amount / falling, jnp.inf)
        length = jnp.minimum(h, room.min(0, initial=jnp.inf))

        at, heading = z[-count:], t[-count:]
        above = jnp.where(terrain.stops > (at + slack)[:, None], terrain.stops, jnp.inf).min(1)
        below = jnp.where(terrain.stops < (at - slack)[:, None], terrain.stops, -jnp.inf).max(1)
        target = jnp.where(heading > 0, above, below)
        way = jnp.abs((target - at) / heading)
        lands = (way <= length) & (way == way.min(0))
        length = jnp.minimum(length, way.min(0))
        guess = z + length * t
        guess = jnp.concatenate([guess[:-count], jnp.where(lands, target, guess[-count:])])
        fixed = jnp.concatenate([0 * z[:-count], jnp.where(lands, jnp.sign(heading), 0.0)])
        normal = jnp.where(lands.any(0), fixed, t * w)
        # The stages of a vanishing population must converge too, small as they are.
        own = jnp.where(
            totals[..., None] & terrain.watched[:, None], 1e-4 / total(guess)[:, None], 0.0
        )
        strict = jnp.maximum(w, own.max(0, initial=0.0))
        new, turned, remembered, converged = correct(guess, normal, w, strict, memory, busy)

        cosine = (turned * t * w * w).sum(0) / jnp.sqrt(((turned * w) ** 2).sum(0))
        drift = jnp.sqrt((((new - guess) * w) ** 2).sum(0))
        # A kink turns the tangent however short the step.
        smooth = fresh | (h < _CORNER) | ((cosine > 0.97) & (drift < 0.3 * length + 1e-7))
        there = new[-count:]
        within = (there <= jnp.minimum(above, high) + slack) & (
            there >= jnp.maximum(below, low) - slack
        )
        positive = (signed[:, None] | (new > -1e-9 * terrain.floor)).all(0)
        positive &= (~terrain.watched | (total(new) > 0)).all(0)
        taken = busy & converged & smooth & (fresh | within.all(0)) & positive
        taken &= jnp.isfinite(turned).all(0) & (drift < 1)
        new = jnp.where(signed[:, None], new, jnp.maximum(new, 0.0))

        outward = jnp.where(turned[-count:] > 0, there >= high - slack, there <= low + slack)
        outward &= jnp.abs(turned * w)[-count:] > 1e-9 * jnp.abs(turned * w).max(0)
        least = VANISHING * total(terrain.floor)
        vanished = terrain.watched & (total(new) < least) & (total(turned) < 0)
        ends = (
            (
                End.CLOSED,
                ~fresh & (jnp.abs((new - terrain.origin) * w).max(0) < 1e-6) & lands.any(0),
            ),
            (End.UNBOUNDED, (~signed[:, None] & (new > _UNBOUNDED * terrain.floor)).any(0)),
            (End.VANISHED, vanished.any(0)),
            (End.BOUND, outward.any(0)),
        )
        for reason, met in ends:
            end = jnp.where(taken & met, int(reason), end)
        end = jnp.where(busy & ~taken & (length < _SHORTEST_STEP), int(End.STALLED), end)
        longer = jnp.minimum(jnp.where(cosine > 0.993, 1.7 * h, h), LONGEST_STEP)
        h = jnp.where(taken, jnp.where(fresh, LONGEST_STEP / 4, longer), 0.4 * length)
        row = jnp.where(taken, jnp.concatenate([new, remembered]), jnp.nan)
        z, tangent, memory = (
            jnp.where(taken, a, b) for a, b in ((new, z), (turned, tangent), (remembered, memory))
        )
        record = lax.dynamic_update_index_in_dim(record, row, k, 0)
        return k + 1, Walker(z, tangent, h, memory, end), record

    record = jnp.full((ROWS, size + len(walker.memory), len(walker.h)), jnp.nan)
    state = jnp.int32(0), walker, record
    return lax.while_loop(lambda s: (s[0] < steps) & (s[1].end == End.NOT_YET).any(), step, state)[
        1:
    ]
