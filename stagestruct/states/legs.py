"""The kernel that carries a run in each lane one leg further, and reports what it saw."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stagestruct.ecology.equations import Equations
from stagestruct.numerics import rosenbrock
from stagestruct.numerics.derivatives import evaluate, linearise
from stagestruct.numerics.lanes import Kernel
from stagestruct.states.chart import FLOOR, Chart

# The largest change of a logarithm in one step, so that no step leaps over an outbreak.
_STRIDE = 4.0


class Leg(NamedTuple):
    u: Any
    h: Any
    time: Any
    # The slope where the leg began, and the range and time integral of each coordinate.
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
) -> Leg:
    """Integrate for `duration`, or until `steps` are used. `h` is 0 where it is not known yet.

    A return is judged in the `core` coordinates. In the second half of a finite duration it ends
    the leg. A lane takes the steps of the one `leader` lanes before it, so that the difference
    between the two is smooth.
    """
    chart = Chart(equations)
    field = partial(evaluate, chart.field, p=p)
    follows = jnp.arange(len(h)) - leader
    is_log, closing = chart.is_log[:, None], duration < jnp.inf

    def step(carry: tuple[Array, Leg]) -> tuple[Array, Leg]:
        count, leg = carry
        u = leg.u
        slope, jacobian = linearise(chart.field, u, p)
        first = jnp.where(count == 0, slope, leg.slope)
        pace = jnp.maximum(jnp.abs(jacobian).max((0, 1)), jnp.abs(slope).max(0)) + 1e-100
        # Only a rising logarithm is held back, and only as it nears the floor.
        room = jnp.where(
            is_log & (slope > 0), (_STRIDE + jnp.maximum(FLOOR - u, 0)) / slope, jnp.inf
        )
        wanted = jnp.minimum(jnp.where(leg.h > 0, leg.h, 0.03 / pace), room.min(0))
        wanted = jnp.minimum(wanted, 1e9 / pace)[follows]
        end = jnp.where(closing & (leg.returned > 0), leg.returned, duration)
        left = end - leg.time
        h = jnp.where(left > 0, jnp.minimum(wanted, left), wanted)
        new, error, _ = rosenbrock.step(field, u, slope, jacobian, h)
        slack = jnp.where(is_log, 1 + 1e-2 * jnp.maximum(FLOOR - u, 0), 1.0)
        error = jnp.where(jnp.isfinite(new), jnp.abs(error) / slack, jnp.inf).max(0)
        error = (error / tolerance)[follows]
        taken = (error <= 1) & (left > 0)
        normal = jnp.where(core, first, 0.0)
        before, after = ((normal * (v - start)).sum(0) for v in (u, new))
        crossed = taken & (before < 0) & (after >= 0)
        part = before / (before - after)
        miss = jnp.where(core, jnp.abs(u + part * (new - u) - start), 0.0).max(0)
        back = crossed & (miss < radius) & (leg.returned == 0)
        back &= ~closing | (leg.time + h > duration / 2)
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
    begun = jnp.int32(0), Leg(start, h, zero, zeros, start, start, zeros, zeros, zero)
    return lax.while_loop(unfinished, step, begun)[1]


# Narrower than other kernels, since a batch waits for its slowest run and few are left at the end.
_narrow, _wide = Kernel(_leg, width=32, batches=16), Kernel(_leg, width=256, batches=2)


def kernel_for(equations: Equations) -> Kernel:
    """A batch must hold a run, and a nudged copy for each coordinate."""
    return _narrow if len(equations.dynamic) < 32 else _wide


def run_legs(equations: Equations, steps: int, *lanes: Any) -> Leg:
    return kernel_for(equations)(equations, steps, *lanes)
