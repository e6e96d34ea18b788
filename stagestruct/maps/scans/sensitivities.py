"""The kernel that differentiates an equilibrium in each lane with respect to some parameters."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from stagestruct.arrays import Array, LaneInts, LaneMask, LaneParameters, LaneStates, Scalar, State
from stagestruct.engine.kernel import Kernel
from stagestruct.equations.equations import Equations
from stagestruct.numerics import linear
from stagestruct.numerics.derivatives import linearise
from stagestruct.states.rates import TRACE, TRACE_EFFECT, resident_variables


def _slopes(
    static: tuple[Equations, tuple[int, ...]],
    usual: State,
    x: LaneStates,
    p: LaneParameters,
    community: LaneInts,
) -> tuple[Float[Array, "chosen variables lanes"], LaneMask]:
    """The slopes, and whether all are finite."""
    equations, positions = static

    def by_chosen(chosen: list[Scalar], rest: list[Scalar]) -> list[Scalar]:
        q = rest[len(x) :]
        for position, value in zip(positions, chosen, strict=True):
            q[position] = value
        return equations.balance(rest[: len(x)], q)

    resident, at = resident_variables(equations, community), jnp.maximum(x, TRACE)
    jacobian = linearise(equations.balance, at, p)[1]
    forcing = linearise(by_chosen, [p[k] for k in positions], [*at, *p])[1]
    matrix = jnp.where(resident[:, None] & resident[None], -jacobian, 0.0)
    # Rows are scaled so that rounding does not depend on the variables' units.
    size = jnp.where(x > 0, x, usual[:, None])
    weight = jax.lax.optimization_barrier(1 / (jnp.abs(matrix) * size[None]).max(1))[:, None]
    matrix = jnp.where(resident[:, None], matrix * weight, linear.identity(len(x)))
    solved = linear.solve(matrix, jnp.where(resident[:, None], forcing * weight, 0.0))
    zero = ~resident[:, None] | (jnp.abs(solved.x) < TRACE_EFFECT)
    slopes = jnp.where(zero, 0.0, solved.x).swapaxes(0, 1)
    return slopes, jnp.isfinite(slopes).all((0, 1))


solve_slopes = Kernel(_slopes)
