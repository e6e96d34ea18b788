"""The kernel that carries a run in each lane one leg further, and reports what it saw."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stagestruct.engine.kernel import Kernel
from stagestruct.equations.equations import Equations
from stagestruct.numerics import rosenbrock
from stagestruct.numerics.derivatives import evaluate, linearise
from stagestruct.numerics.linear import folded
from stagestruct.states.log_coordinates import FLOOR, Chart

# The largest change of a logarithm in one step, so that no step leaps over an outbreak.
_STRIDE = 4.0


class Leg(NamedTuple):
    u: Any
    h: Any
    time: Any
    # How much longer than its leader a follower ran.
    lag: Any
    # The slope where the leg ended, and the range and time integral of each coordinate.
    slope: Any
    low: Any
    high: Any
    integral: Any
    # How far each coordinate moved, up and down together; and when the run first came back.
    travel: Any
    returned: Any


def _leg(
    equations: Equations,
    steps: Array,
    start: Array,
    p: Array,
    h: Array,
    duration: Array,
    tolerance: Array,
    core: Array,
    radius: Array,
    leader: Array,
    heading: Array,
    abreast: Array,
) -> Leg:
    """Integrate for `duration`, or until `steps` are used. `h` is 0 where it is not known yet.

    A return is judged in the `core` coordinates, at the plane through the start that is normal to
    `heading`; where that is 0, to the slope. In the second half of a finite duration it ends the
    leg. A lane takes the steps of the one `leader` lanes before it, so that the difference between
    the two is smooth. If `abreast`, it also keeps level along the orbit: a lane that fell far
    behind would make other errors than its leader, and these would swamp the difference.
    """
    chart = Chart(equations)
    field = partial(evaluate, chart.field, p=p)
    most, total = partial(folded, jnp.maximum), partial(folded, jnp.add)
    own_plane = most(jnp.abs(heading)) == 0
    follows = jnp.arange(len(h)) - leader
    is_log, closing = chart.is_log[:, None], duration < jnp.inf

    def step(carry: tuple[Array, Leg]) -> tuple[Array, Leg]:
        count, leg = carry
        u = leg.u
        slope, jacobian = linearise(chart.field, u, p)
        first = jnp.where((count == 0) & own_plane, slope, leg.slope)
        pace = jnp.maximum(most(jnp.abs(jacobian)), most(jnp.abs(slope))) + 1e-100
        # Only a rising logarithm is held back, and only as it nears the floor.
        room = jnp.where(
            is_log & (slope > 0), (_STRIDE + jnp.maximum(FLOOR - u, 0)) / slope, jnp.inf
        )
        wanted = jnp.minimum(jnp.where(leg.h > 0, leg.h, 0.03 / pace), folded(jnp.minimum, room))
        wanted = jnp.minimum(wanted, 1e9 / pace)[follows]
        end = jnp.where(closing & (leg.returned > 0), leg.returned, duration)
        left = end - leg.time
        h = jnp.where(left > 0, jnp.minimum(wanted, left), wanted)
        stride = jnp.where(core & abreast, h * slope, 0.0)
        ahead = total(stride * (u - u[:, follows])) / (
            total(stride * stride) + (10 * tolerance) ** 2
        )
        extra = -h * jnp.clip(ahead, -0.1, 0.1)
        new, error, _ = rosenbrock.step(field, u, slope, jacobian, h + extra)
        slack = jnp.where(is_log, 1 + 1e-2 * jnp.maximum(FLOOR - u, 0), 1.0)
        error = most(jnp.where(jnp.isfinite(new), jnp.abs(error) / slack, jnp.inf))
        error = (error / tolerance)[follows]
        taken = (error <= 1) & (left > 0)
        normal = jnp.where(core, first, 0.0)
        before, after = (total(normal * (v - start)) for v in (u, new))
        crossed = taken & (before < 0) & (after >= 0)
        part = before / (before - after)
        miss = most(jnp.where(core, jnp.abs(u + part * (new - u) - start), 0.0))
        back = crossed & (miss < radius) & (leg.returned == 0)
        back &= ~closing | (leg.time + h > duration / 2)
        # Any farther from the plane, in steps, a multiplier near 1 would be blurred.
        astray = jnp.abs(part - 1) * h / wanted
        ending = closing & (leg.returned > 0) & (crossed | (taken & (h >= left) & (before < 0)))
        back |= ending & (astray > 2e-4) & (astray < 1)
        returned = jnp.where(back, leg.time + part * h, leg.returned)[follows]
        # The step is taken again, to end on the return.
        taken &= ~(closing & (returned != leg.returned))
        new = jnp.where(taken, chart.confined(new, jnp), u)
        dt = jnp.where(taken, h, 0.0)
        return count + 1, Leg(
            new,
            jnp.where(
                left > wanted,
                rosenbrock.next_size(h, error),
                jnp.where(taken | (left <= 0), leg.h, 0.5 * h),
            ),
            jnp.where(taken & (h >= left), end, leg.time + dt),
            leg.lag + jnp.where(taken, extra, 0.0),
            first,
            jnp.minimum(leg.low, new),
            jnp.maximum(leg.high, new),
            leg.integral + dt * (u + new) / 2,
            leg.travel + jnp.abs(new - u),
            returned,
        )

    def unfinished(carry: tuple[Array, Leg]) -> Array:
        count, leg = carry
        end = jnp.where(closing & (leg.returned > 0), leg.returned, duration)
        return (count < steps) & (leg.time < end).any()

    zero, zeros = jnp.zeros_like(h), jnp.zeros_like(start)
    begun = jnp.int32(0), Leg(start, h, zero, zero, heading, start, start, zeros, zeros, zero)
    leg = lax.while_loop(unfinished, step, begun)[1]
    return leg._replace(slope=field(leg.u))


# Narrower than other kernels, since a batch waits for its slowest run and few are left at the end.
_KERNELS = {width: Kernel(_leg, width, batches=1024 // width) for width in (16, 32, 256)}


def kernel_for(equations: Equations) -> Kernel:
    """A batch must hold a run, and a nudged copy for each other coordinate."""
    return _KERNELS[min((w for w in _KERNELS if w >= len(equations.dynamic)), default=256)]


def run_legs(
    equations: Equations, steps: int, start: Any, *lanes: Any, heading: Any = 0.0,
    abreast: Any = False,
) -> Leg:  # fmt: skip
    options = np.broadcast_to(heading, start.shape), np.broadcast_to(abreast, start.shape[1:])
    return kernel_for(equations)(equations, steps, start, *lanes, *options)


def amplitude(low: Any, high: Any, core: Any, xp: Any = np) -> Any:
    return xp.where(core, high - low, 0.0).max(0)


def tolerance_for(size: np.ndarray) -> np.ndarray:
    """The error allowed in a step: small cycles must be followed as closely as large ones."""
    return 3e-5 * np.clip(size, 1e-4, 1.0)
