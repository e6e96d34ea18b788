"""Integrating short segments to eighth order, with a step size for each lane.

A kink of the rates takes dozens of tiny steps to pass. With one step size for all lanes, each lane
would wait at the kinks of all the others.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from stagestruct.arrays import Array, Flag, Scalar

_Lanes = Float[Array, "... lanes"]

_SOLVER: Any = diffrax.Dopri8(scan_kind="lax")
# A shorter step is lost in the rounding of a time near 1.
_SHORTEST_STEP, _MOST_STEPS = 1e-13, 2**12


def integrate(
    field: Callable[[_Lanes], _Lanes], start: _Lanes, tolerance: _Lanes | Scalar
) -> _Lanes:
    """The state at time 1, with lanes on the last axis; NaN in a lane that fails.

    `tolerance` bounds the error of each entry in a step, and may differ between entries.
    """
    # Each lane's own step is the solver's step from 0 to 1.
    term: Any = diffrax.ODETerm(lambda t, y, h: h * field(y))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, left, h, y, slope = state
        h = jnp.minimum(h, left)
        known = jnp.bool_(False), h * slope
        new, error, _, (_, last), _ = _SOLVER.step(term, 0.0, 1.0, y, h, known, False)
        error = jnp.abs(error) / (tolerance * (1 + 0.1 * jnp.abs(y)))
        error = jnp.where(jnp.isfinite(error + new), error, 1e30).reshape(-1, len(h)).max(0)
        error = lax.stop_gradient(error)
        taken = (error <= 1) & (h > 0)
        # At a kink the error falls only in proportion to the step, so a failed one is cut hard.
        factor = jnp.where(
            taken, (0.8 * error ** (-1 / 8)).clip(max=4), (0.8 * error ** (-1 / 4)).clip(0.1, 0.7)
        )
        y, slope = jnp.where(taken, new, y), jnp.where(taken, last / (h + ~taken), slope)
        return count + 1, jnp.where(taken, left - h, left), h * factor, y, slope

    def unfinished(state: tuple[Array, ...]) -> Flag:
        count, left, h = state[:3]
        stuck = (left > 0) & (h < _SHORTEST_STEP)
        return (count < _MOST_STEPS) & (left > 0).any() & ~stuck.any()

    ones = jnp.ones(start.shape[-1])
    state = jnp.int32(0), ones, ones / 2, start, field(start)
    _, left, _, y, _ = lax.while_loop(unfinished, step, state)
    return jnp.where(left == 0, y, jnp.nan)
