"""The kernel that solves for an equilibrium of any community in each lane, and classifies it."""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from stagestruct.arrays import (
    Array,
    Count,
    LaneFloats,
    LaneInts,
    LaneMask,
    LaneMatrices,
    LaneParameters,
    LaneStates,
    LaneVariableMasks,
    Parameters,
    State,
)
from stagestruct.engine.kernel import Kernel
from stagestruct.equations.derivatives import evaluate, linearise
from stagestruct.equations.equations import Equations
from stagestruct.equations.expressions.vectors import derivative
from stagestruct.numerics import linear, stability
from stagestruct.numerics.control import module_of, until_done
from stagestruct.states.rates import (
    TRACE,
    TRACE_EFFECT,
    Words,
    balance_jacobian,
    eliminate_derived,
    invading_alone,
    packed,
    per_capita,
    resident_variables,
)
from stagestruct.states.starvation import GREATEST_BIOMASS, LEAST_BIOMASS

# A rate this small beside its own terms counts as zero: the model is on a threshold.
NEUTRAL = 1e-10
# Newton converges quadratically, so after a relative step this small the root is exact to rounding.
_TOLERANCE = 1e-9
# Next to a threshold, rounding keeps the steps from shrinking. A residual of a few units in the
# last place is then enough, provided that the steps are small.
_ROUNDING, _SMALL_STEP = 4e-15, 1e-3
# One step changes a biomass by no more than these factors, which keeps it positive.
_LEAST_FACTOR, _GREATEST_FACTOR = 0.1, 30
# A trace that makes this share of a member's terms keeps it alive. A true root has next to none.
_FED_BY_A_TRACE = 1e-3
# A relative pivot at rounding error means a line of roots. One near its square root means a fold,
# since a double root is found only to that accuracy.
_SINGULAR_PIVOT, _FOLD_PIVOT = 1e-13, 1e-7

# The flags of a root.
FOUND = 1
POSITIVE = 2  # det(-Jacobian) > 0 among its non-zero variables.
STABLE = 4
OPEN = 8  # A resource or stage that is zero would grow, or absent populations would together.
UNSURE = 16  # Its stability is too close to call.
SINGULAR = 32  # It is not isolated.
EDGE = 64  # It lies on a fold or an invasion threshold, so it has no derivative.


class Iterate(NamedTuple):
    x: LaneStates
    done: LaneMask
    converged: LaneMask
    # These describe the state that the last step began from.
    at: LaneStates
    jacobian: LaneMatrices
    free: LaneVariableMasks
    sign: LaneFloats
    # For each variable: how much its column differs from those before it, and the column's size.
    pivots: LaneStates
    columns: LaneStates


def _any_stage(equations: Equations, mask: LaneVariableMasks) -> Bool[Array, "populations lanes"]:
    return (equations.members[..., None] & mask).any(1)


def begun(x: LaneStates, resident: LaneVariableMasks) -> Iterate:
    xp = module_of(x, resident)
    x, no = xp.where(resident, x, 0.0), xp.zeros(x.shape[1], bool)
    return Iterate(x, no, no, x, xp.zeros((len(x), *x.shape)), resident, x[0], x, x)


def step(
    equations: Equations, old: Iterate, p: LaneParameters, resident: LaneVariableMasks
) -> Iterate:
    """Of damped Newton, which keeps biomass non-negative."""
    xp, eye = module_of(old.x, p, resident), linear.identity(len(old.x))
    has, members = partial(_any_stage, equations), equations.members
    # The variables that are never 0 in a community that has them.
    single = (members[members.sum(1) == 1].any(0) | equations.is_signed)[:, None]
    # A finished lane repeats its last step, so its answer does not depend on the others'.
    at = xp.where(old.done, old.at, old.x)
    x = xp.maximum(at, TRACE)
    f, jacobian = linearise(Equations.balance, equations, x, p)
    free = resident & ((at > 0) | (xp.abs(f) > TRACE_EFFECT))
    matrix = xp.where(free[None], per_capita(equations, x, f, jacobian), 0.0)
    largest = (xp.abs(matrix) * x[None]).max(1)
    weight = xp.where(free, 1 / xp.maximum(largest, 1e-6 * xp.abs(f) + 1e-300), 0.0)
    matrix = xp.where(free[:, None], -matrix * weight[:, None], eye)
    solved = linear.solve(matrix, (f * weight)[:, None])
    change = xp.where(free, solved.x[:, 0], 0.0)
    target = at + change
    new = xp.clip(target, _LEAST_FACTOR * at, xp.where(at > 0, _GREATEST_FACTOR * at, xp.inf))
    new = xp.where(~single & (xp.abs(target) <= _TOLERANCE * at), 0.0, new)

    relative = (xp.abs(change) / x).max(0)
    exact = (xp.abs(f * weight).max(0) < _ROUNDING) & (relative < _SMALL_STEP)
    converged = (relative < _TOLERANCE) | exact
    emptied = has(resident) & ~has(new > LEAST_BIOMASS)
    lost = emptied.any(0) | ~(new < GREATEST_BIOMASS).all(0)
    # Row by row, since XLA would not vectorise its own reduction here.
    columns = reduce(xp.maximum, xp.abs(matrix))
    return Iterate(
        new, converged | lost, converged & ~lost, at, jacobian, free, solved.sign,
        solved.pivots, columns,
    )  # fmt: skip


def iterate(
    equations: Equations, x: LaneStates, p: LaneParameters, resident: LaneVariableMasks,
    iterations: Count,
) -> Iterate:  # fmt: skip
    """A lane stops when it has converged."""
    x = module_of(x, p, resident).asarray(x)
    return until_done(partial(step, equations), begun(x, resident), (p, resident), iterations)


def _response(equations: Equations, x: State, p: Parameters) -> State:
    # Unequal weights keep the parameters' effects from cancelling too.
    weights = np.sqrt(np.arange(2.0, len(p) + 2)) / np.sqrt(len(p) + 1)
    return derivative(partial(equations.balance, x), p, p * weights)


def _terms(
    equations: Equations, x: LaneStates, p: LaneParameters, jacobian: LaneMatrices
) -> LaneStates:
    """The size of the terms that cancel in each rate, from its response to every input."""
    xp = module_of(x)
    by_parameters = xp.nan_to_num(xp.abs(evaluate(_response, equations, x, p)))
    return xp.maximum((xp.abs(jacobian) * x[None]).max(1), by_parameters)


def _grow_together(
    equations: Equations, x: LaneStates, jacobian: LaneMatrices, resident: LaneVariableMasks
) -> LaneMask | bool:
    """Whether several absent populations gain while equally rare, as two sexes do."""
    if equations.in_ratios.sum() < 2:
        return False
    xp, members = module_of(x), equations.members[equations.in_ratios, :, None]
    absent = (members & ~resident).any(0)
    rates = xp.where(absent, jacobian * x, 0.0).sum(1)
    gains = xp.where(members & absent, rates, 0.0).sum(1) > 0
    return gains.any(0) & ((members & absent).any(1).sum(0) > 1)


def classify(
    equations: Equations, root: Iterate, p: LaneParameters, resident: LaneVariableMasks
) -> tuple[LaneInts, Words]:
    """The flags of each root, and the bits of the populations that can invade it."""
    xp, has = module_of(root.x), partial(_any_stage, equations)
    eye = linear.identity(len(resident))
    x, free = xp.maximum(root.at, TRACE), root.free
    at = partial(balance_jacobian, equations, p)
    together_grow = _grow_together(equations, x, root.jacobian, resident)
    root = root._replace(jacobian=invading_alone(equations, x, root.jacobian, at))
    terms = _terms(equations, x, p, root.jacobian)

    # On a threshold, Newton ends on a member that is nothing but rounding error.
    together = equations.together[..., None]
    effect = xp.abs(root.jacobian) * x[None]
    on_others = (~together & free[:, None] & (effect > NEUTRAL / 10 * terms[:, None])).any(0)
    crowded = xp.abs(xp.where(together, root.jacobian * x[None], 0.0).sum(1)) > NEUTRAL * terms
    felt = on_others | crowded
    # One whose losses vanish faster than itself can live on the mere trace of an absent food.
    by_traces = xp.abs(xp.where(free[None], 0.0, root.jacobian * x[None]).sum(1))
    is_fed = has(free & (by_traces > _FED_BY_A_TRACE * terms))
    found = root.converged & ~(has(resident) & (~has(felt) | is_fed)).any(0)
    pivot = xp.where(free, root.pivots / root.columns, 1.0).min(0)

    held = resident & ~free
    blocks = (together & ~resident[None]) | (held[:, None] & held[None])
    margin = xp.where(eye, NEUTRAL * terms / x + 1e-300, 0.0)
    grows, lingers = (
        stability.growing(xp.where(blocks, root.jacobian + shift, -1.0 * eye))
        for shift in (-margin, margin)
    )
    invades = has(grows & ~resident)
    invaders = packed(equations, invades)
    opens = (grows & held).any(0) | (together_grow & ~invades.any(0))
    neutral = (has(lingers & ~resident) & ~invades).any(0)

    candidate = found & (root.sign > 0) & ~invades.any(0) & ~opens
    relative = xp.where(free[:, None] & free[None], root.jacobian * x[None] / x[:, None], 0.0)
    reduced = eliminate_derived(equations, relative)
    fastest = xp.abs(reduced).max((0, 1)) + 1e-300
    rest = linear.identity(len(reduced)) & ~free[equations.dynamic]
    verdict = stability.verdict(xp.where(rest, -1.0, reduced / fastest), candidate)

    flags = (
        FOUND
        + POSITIVE * (root.sign > 0)
        + STABLE * (candidate & (verdict > 0))
        + OPEN * opens
        + UNSURE * (candidate & (verdict == 0))
        + SINGULAR * (pivot < _SINGULAR_PIVOT)
        + EDGE * (neutral | (pivot < _FOLD_PIVOT))
    )
    return xp.where(found, flags, 0).astype(xp.int8), invaders


def find_root(
    equations: Equations, iterations: Count, x: LaneStates, p: LaneParameters, community: Words
) -> tuple[LaneStates, LaneInts, Words]:
    resident = resident_variables(equations, community)
    root = iterate(equations, x, p, resident, iterations)
    return root.x, *classify(equations, root, p, resident)


solve_roots = Kernel(find_root)
