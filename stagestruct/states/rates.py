"""The rates and their Jacobian, at states in which some populations are absent."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from stagestruct.arrays import (
    Array,
    LaneInts,
    LaneMatrices,
    LaneParameters,
    LaneStates,
    LaneVariableMasks,
    LaneVectors,
    Matrix,
    Parameters,
    StackedMatrices,
    State,
    Vector,
)
from stagestruct.engine.kernel import Kernel
from stagestruct.equations.derivatives import evaluate, linearise
from stagestruct.equations.equations import BITS_IN_A_WORD, Equations
from stagestruct.numerics.control import module_of

# Absent variables are evaluated at this biomass. It changes no other rate, yet their rows of the
# Jacobian then show the terms of their growth, and ratios such as x / (x + y) stay defined.
TRACE = 1e-100
# Whatever is smaller than this comes of a trace, times coefficients in any sensible units.
TRACE_EFFECT = 1e20 * TRACE
# An invader whose growth depends on ratios: still a trace, and beside it the others are rounding.
INVADER = 1e16 * TRACE

Words = Int[Array, "words lanes"]


def as_words(equations: Equations, community: LaneInts) -> Words:
    """Communities as a kernel takes them: cut into integers of a fixed length."""
    if equations.bits.dtype != object:
        return community[None]
    shifts = np.arange(0, len(equations.bits), BITS_IN_A_WORD).astype(object)[:, None]
    return (community.astype(object) >> shifts & 2**BITS_IN_A_WORD - 1).astype(np.int64)


def from_words(equations: Equations, words: Words) -> LaneInts:
    if equations.bits.dtype != object:
        return words[0]
    return equations.bits[::BITS_IN_A_WORD] @ words.astype(object)


def _word_bits(equations: Equations) -> Int[Array, "words populations"]:
    return as_words(equations, equations.bits)


def packed(equations: Equations, mask: Bool[Array, "populations lanes"]) -> Words:
    return module_of(mask).where(mask[None], _word_bits(equations)[..., None], 0).sum(1)


def resident_variables(equations: Equations, community: Words) -> LaneVariableMasks:
    """Mask of the variables that communities leave free."""
    bits = _word_bits(equations) @ equations.members
    return ((bits[..., None] & ~community[:, None]) == 0).all(0)


def whole_state(
    equations: Equations, x: Float[Array, "dynamic ..."]
) -> Float[Array, "variables ..."]:
    """All variables from the dynamic ones. The derived ones are yet to be computed."""
    if not equations.derived:
        return x
    return x[np.searchsorted(equations.dynamic, np.arange(len(equations.variables))) % len(x)]


def dynamic_rates(equations: Equations, x: Vector, p: Parameters) -> Vector:
    """The rates of the dynamic variables, from those alone."""
    rates = equations.rates(whole_state(equations, x), p)
    return rates[equations.dynamic] if equations.derived else rates


def per_capita(
    equations: Equations, x: LaneStates, f: LaneStates, jacobian: LaneMatrices
) -> LaneMatrices:
    """The Jacobian of `f / N`, times `N`, where `N` is the total of each row's population.

    Newton's method on these rates is not drawn to the equilibria that lack a member. For the same
    reason, a signed variable's rate is taken as it was written.
    """
    xp, together = module_of(jacobian), equations.together[..., None]
    total = xp.where(together, x[None], 0.0).sum(1)
    if len(equations.signed):
        is_signed = equations.is_signed & ~equations.is_derived
        together = together | np.diag(is_signed)[..., None]
        total = xp.where(is_signed[:, None], x * (x * x + 1) / 2, total)
    return jacobian - xp.where(together, (f / total)[:, None], 0.0)


def invading_alone(
    equations: Equations, x: LaneStates, jacobian: LaneMatrices,
    at: Callable[[LaneStates], LaneMatrices],
) -> LaneMatrices:  # fmt: skip
    """The Jacobian at traces, with the rows of each absent population as if the others were rarer.

    Where rates depend on ratios, the growth of several that are equally rare says nothing of each.
    """
    xp = module_of(x, jacobian)
    for stages in equations.members[equations.in_ratios]:
        absent = stages[:, None] & (xp.where(stages[:, None], x, 0.0).max(0) < TRACE_EFFECT)
        own = at(x + xp.where(absent, INVADER, 0.0))
        jacobian = xp.where(absent[:, None], xp.where(stages[:, None], own, 0.0), jacobian)
    return jacobian


def balance_jacobian(equations: Equations, p: LaneParameters, x: LaneStates) -> LaneMatrices:
    return linearise(Equations.balance, equations, x, p)[1]


def eliminate_derived(equations: Equations, jacobian: LaneMatrices) -> LaneMatrices:
    """The Jacobian of the dynamic variables, from that of `Equations.balance`."""
    if not equations.derived:
        return jacobian
    for k in np.flatnonzero(equations.is_derived):
        jacobian = jacobian + jacobian[:, k][:, None] * jacobian[k][None]
    keep = equations.dynamic
    return jacobian[keep][:, keep]


def _jacobian(equations: Equations, _: None, x: LaneStates, p: LaneParameters) -> LaneMatrices:
    at, x = partial(balance_jacobian, equations, p), x.clip(TRACE)
    return invading_alone(equations, x, at(x), at)


def _balance_of_all(equations: Equations, z: Vector) -> State:
    return equations.balance(z[: len(equations.variables)], z[len(equations.variables) :])


def _whole_jacobian(equations: Equations, _: None, z: LaneVectors) -> LaneMatrices:
    return linearise(_balance_of_all, equations, z)[1]


def balance_on_a_line(
    equations: Equations, z: Vector, base: Parameters, along: Parameters
) -> State:
    """The last coordinate moves the parameters."""
    return equations.balance(z[:-1], base + along * z[-1])


def _jacobian_along(
    equations: Equations, along: Parameters, z: LaneVectors, p: LaneParameters
) -> LaneMatrices:
    return linearise(balance_on_a_line, equations, z, p, along)[1]


_balance_jacobians = Kernel(_jacobian, batches=8)
_whole_jacobians = Kernel(_whole_jacobian, width=1, batches=1)
_jacobians_along = Kernel(_jacobian_along, width=16, batches=1)


def rates_at(equations: Equations, x: LaneStates, p: LaneParameters) -> LaneStates:
    return evaluate(Equations.rates, equations, x.clip(TRACE), p)


def complete_states(equations: Equations, x: LaneStates, p: LaneParameters) -> LaneStates:
    return evaluate(Equations.complete, equations, x, p)


def jacobians(equations: Equations, x: LaneStates, p: LaneParameters) -> StackedMatrices:
    """The Jacobian of the dynamic variables in each lane."""
    matrices = eliminate_derived(equations, _balance_jacobians(equations, None, x, p))
    return np.moveaxis(matrices, -1, 0)


def whole_jacobians(equations: Equations, x: LaneStates, p: LaneParameters) -> StackedMatrices:
    """The Jacobian of `Equations.balance` in all variables, and then in all parameters."""
    z = np.vstack([np.where(x == 0, TRACE, x), p])
    return np.moveaxis(_whole_jacobians(equations, None, z), -1, 0)


def jacobians_along(
    equations: Equations, x: LaneStates, p: LaneParameters, along: Parameters
) -> StackedMatrices:
    """The same in all variables, and then in one direction of the parameters."""
    return np.moveaxis(_jacobians_along(equations, along, np.vstack([x, 0 * x[:1]]), p), -1, 0)


def jacobian_at(equations: Equations, x: State, p: Parameters) -> Matrix:
    """The Jacobian of the dynamic variables at one state. Differentiable."""
    # Added, not substituted, so that derivatives with respect to an absent variable survive.
    x = x + jnp.where(x == 0, TRACE, 0.0)

    def at(y: LaneStates) -> LaneMatrices:
        return jax.jacfwd(equations.rates)(y[:, 0], p)[..., None]

    full = invading_alone(equations, x[:, None], at(x[:, None]), at)[..., 0]
    return full[np.ix_(equations.dynamic, equations.dynamic)]
