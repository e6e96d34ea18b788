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
    LaneVectors,
    Matrix,
    Parameters,
    Scalar,
    Scalars,
    StackedMatrices,
    State,
)
from stagestruct.engine.kernel import Kernel
from stagestruct.equations.derivatives import evaluate, linearise
from stagestruct.equations.equations import Equations
from stagestruct.numerics.control import module_of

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


def dynamic_rates(equations: Equations, x: Scalars, p: Scalars) -> list[Scalar]:
    """The rates of the dynamic variables, from those alone."""
    rates = equations.rates(whole_state(equations, x), p)
    return [rates[i] for i in equations.dynamic]


def per_capita(
    equations: Equations, x: LaneStates, f: LaneStates, jacobian: LaneMatrices
) -> LaneMatrices:
    """The Jacobian of `f / N`, times `N`, where `N` is the total of each row's population.

    Newton's method on these rates is not drawn to the equilibria that lack a member.
    """
    together = (equations.members.T @ equations.members)[..., None]
    xp = module_of(jacobian)
    total = xp.where(together, x[None], 0.0).sum(1)
    return jacobian - xp.where(together, (f / total)[:, None], 0.0)


def eliminate_derived(equations: Equations, jacobian: LaneMatrices) -> LaneMatrices:
    """The Jacobian of the dynamic variables, from that of `Equations.balance`."""
    if not equations.derived:
        return jacobian
    for k in np.flatnonzero(equations.is_derived):
        jacobian = jacobian + jacobian[:, k][:, None] * jacobian[k][None]
    keep = equations.dynamic
    return jacobian[keep][:, keep]


def _jacobian(equations: Equations, _: None, x: LaneStates, p: LaneParameters) -> LaneMatrices:
    return linearise(Equations.balance, equations, x.clip(TRACE), p)[1]


def _balance_of_all(equations: Equations, z: Scalars) -> list[Scalar]:
    return equations.balance(z[: len(equations.variables)], z[len(equations.variables) :])


def _whole_jacobian(equations: Equations, _: None, z: LaneVectors) -> LaneMatrices:
    return linearise(_balance_of_all, equations, z)[1]


def _rates(equations: Equations, _: None, x: LaneStates, p: LaneParameters) -> LaneStates:
    return evaluate(Equations.rates, equations, x.clip(TRACE), p)


def _complete(equations: Equations, _: None, x: LaneStates, p: LaneParameters) -> LaneStates:
    return evaluate(Equations.complete, equations, x, p)


_balance_jacobians = Kernel(_jacobian, batches=8)
_whole_jacobians = Kernel(_whole_jacobian, width=16, batches=1)
rates_at = Kernel(_rates, width=32, batches=1)
complete_states = Kernel(_complete)


def jacobians(equations: Equations, x: LaneStates, p: LaneParameters) -> StackedMatrices:
    """The Jacobian of the dynamic variables in each lane."""
    matrices = eliminate_derived(equations, _balance_jacobians(equations, None, x, p))
    return np.moveaxis(matrices, -1, 0)


def whole_jacobians(equations: Equations, x: LaneStates, p: LaneParameters) -> StackedMatrices:
    """The Jacobian of `Equations.balance` in all variables, and then in all parameters."""
    z = np.vstack([np.where(x == 0, TRACE, x), p])
    return np.moveaxis(_whole_jacobians(equations, None, z), -1, 0)


def jacobian_at(equations: Equations, x: State, p: Parameters) -> Matrix:
    """The Jacobian of the dynamic variables at one state. Differentiable."""
    # Added, not substituted, so that derivatives with respect to an absent variable survive.
    x = x + jnp.where(x == 0, TRACE, 0.0)
    full = jax.jacfwd(lambda y: jnp.stack(equations.rates(y, p)))(x)
    return full[np.ix_(equations.dynamic, equations.dynamic)]
