"""The kernel that differentiates an equilibrium in each lane with respect to some parameters."""

import jax
import jax.numpy as jnp
from jax import Array

from stagestruct.engine.kernel import Kernel
from stagestruct.equations.equations import Equations
from stagestruct.numerics import linear
from stagestruct.numerics.derivatives import linearise
from stagestruct.states.equilibria.newton import TRACE, present


def _slopes(
    static: tuple[Equations, tuple[int, ...]], usual: Array, x: Array, p: Array, community: Array
) -> tuple[Array, Array]:
    """The slopes, of shape (chosen parameters, variables, lanes), and whether all are finite."""
    equations, positions = static

    def by_chosen(chosen: list[Array], rest: list[Array]) -> list[Array]:
        q = rest[len(x) :]
        for position, value in zip(positions, chosen, strict=True):
            q[position] = value
        return equations.balance(rest[: len(x)], q)

    here, at = present(equations, community), jnp.maximum(x, TRACE)
    jacobian = linearise(equations.balance, at, p)[1]
    forcing = linearise(by_chosen, [p[k] for k in positions], [*at, *p])[1]
    matrix = jnp.where(here[:, None] & here[None], -jacobian, 0.0)
    # Rows are scaled so that rounding does not depend on the variables' units.
    size = jnp.where(x > 0, x, usual[:, None])
    weight = jax.lax.optimization_barrier(1 / (jnp.abs(matrix) * size[None]).max(1))[:, None]
    matrix = jnp.where(here[:, None], matrix * weight, linear.identity(len(x)))
    solved = linear.solve(matrix, jnp.where(here[:, None], forcing * weight, 0.0))
    # What is this small comes from the trace of an absent variable.
    zero = ~here[:, None] | (jnp.abs(solved.x) < 1e20 * TRACE)
    slopes = jnp.where(zero, 0.0, solved.x).swapaxes(0, 1)
    return slopes, jnp.isfinite(slopes).all((0, 1))


solve_slopes = Kernel(_slopes)
