"""The rates and their Jacobian, at states in which some populations are absent."""

import jax
import jax.numpy as jnp
import numpy as np

from stagestruct.arrays import (
    LaneInts,
    LaneMatrices,
    LaneParameters,
    LaneStates,
    LaneVariableMasks,
    Matrix,
    Parameters,
    Scalar,
    Scalars,
    StackedMatrices,
    State,
)
from stagestruct.engine.kernel import Kernel
from stagestruct.equations.equations import Equations
from stagestruct.numerics.derivatives import evaluate, linearise

# Absent variables are evaluated at this biomass. It changes no other rate, yet their rows of the
# Jacobian then show the terms of their growth, and ratios such as x / (x + y) stay defined.
TRACE = 1e-100
# Whatever is smaller than this comes of a trace, times coefficients in any sensible units.
TRACE_EFFECT = 1e20 * TRACE


def resident_variables(equations: Equations, community: LaneInts) -> LaneVariableMasks:
    """Mask of the variables that communities, given as bits, leave free."""
    bits = (1 << np.arange(len(equations.members))) @ equations.members
    return (bits[:, None] & ~community) == 0


def whole_state(equations: Equations, x: Scalars) -> list[Scalar]:
    """All variables from the dynamic ones, with 0 for the derived."""
    given = dict(zip(equations.dynamic.tolist(), x, strict=True))
    return [given.get(i, 0.0 * x[0]) for i in range(len(equations.variables))]


def per_capita(
    equations: Equations, x: LaneStates, f: LaneStates, jacobian: LaneMatrices
) -> LaneMatrices:
    """The Jacobian of `f / N`, times `N`, where `N` is the total of each row's population.

    Newton's method on these rates is not drawn to the equilibria that lack a member.
    """
    together = (equations.members.T @ equations.members)[..., None]
    total = jnp.where(together, x[None], 0.0).sum(1)
    return jacobian - jnp.where(together, (f / total)[:, None], 0.0)


def eliminate_derived(equations: Equations, jacobian: LaneMatrices) -> LaneMatrices:
    """The Jacobian of the dynamic variables, from that of `Equations.balance`."""
    if not equations.derived:
        return jacobian
    for k in np.flatnonzero(equations.is_derived):
        jacobian = jacobian + jacobian[:, k][:, None] * jacobian[k][None]
    keep = equations.dynamic
    return jacobian[keep][:, keep]


def _jacobian(equations: Equations, _: None, x: LaneStates, p: LaneParameters) -> LaneMatrices:
    return linearise(equations.balance, jnp.maximum(x, TRACE), p)[1]


def _rates(equations: Equations, _: None, x: LaneStates, p: LaneParameters) -> LaneStates:
    return evaluate(equations.rates, jnp.maximum(x, TRACE), p)


def _complete(equations: Equations, _: None, x: LaneStates, p: LaneParameters) -> LaneStates:
    return evaluate(equations.complete, x, p)


_balance_jacobians = Kernel(_jacobian, batches=8)
rates_at = Kernel(_rates, width=32, batches=1)
complete_states = Kernel(_complete)


def jacobians(equations: Equations, x: LaneStates, p: LaneParameters) -> StackedMatrices:
    """The Jacobian of the dynamic variables in each lane."""
    matrices = eliminate_derived(equations, _balance_jacobians(equations, None, x, p))
    return np.moveaxis(matrices, -1, 0)


def jacobian_at(equations: Equations, x: State, p: Parameters) -> Matrix:
    """The Jacobian of the dynamic variables at one state. Differentiable."""
    # Added, not substituted, so that derivatives with respect to an absent variable survive.
    x = x + jnp.where(x == 0, TRACE, 0.0)
    full = jax.jacfwd(lambda y: jnp.stack(equations.rates(y, p)))(x)
    return full[np.ix_(equations.dynamic, equations.dynamic)]
