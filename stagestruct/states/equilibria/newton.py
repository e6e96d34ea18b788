"""The kernel that solves for an equilibrium of any community in each lane, and classifies it."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stagestruct.arrays import (
    Count,
    LaneFloats,
    LaneInts,
    LaneMask,
    LaneMatrices,
    LaneParameters,
    LaneStates,
    LaneVariableMasks,
    Scalar,
)
from stagestruct.engine.kernel import Kernel
from stagestruct.equations.equations import Equations
from stagestruct.numerics import linear, stability
from stagestruct.numerics.derivatives import evaluate, linearise
from stagestruct.states.rates import (
    TRACE,
    TRACE_EFFECT,
    eliminate_derived,
    per_capita,
    resident_variables,
)

# A rate this small beside its own terms counts as zero: the model is on a threshold.
NEUTRAL = 1e-10
# Newton converges quadratically, so after a relative step this small the root is exact to rounding.
_TOLERANCE = 1e-9
# Next to a threshold, rounding keeps the steps from shrinking. A residual of a few units in the
# last place is then enough, provided that the steps are small.
_ROUNDING, _SMALL_STEP = 4e-15, 1e-3
# One step changes a biomass by no more than these factors, which keeps it positive.
_LEAST_FACTOR, _GREATEST_FACTOR = 0.1, 30
# A search that leaves this range has lost a member, or run away. It lies far above the trace.
_LEAST_BIOMASS, _GREATEST_BIOMASS = 1e-60, 1e60
# A relative pivot at rounding error means a line of roots. One near its square root means a fold,
# since a double root is found only to that accuracy.
_SINGULAR_PIVOT, _FOLD_PIVOT = 1e-13, 1e-7

# The flags of a root.
FOUND = 1
POSITIVE = 2  # det(-Jacobian) > 0 among its non-zero variables.
STABLE = 4
OPEN = 8  # A resource or stage that is zero would grow.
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


def iterate(
    equations: Equations,
    x: LaneStates,
    p: LaneParameters,
    resident: LaneVariableMasks,
    iterations: Count,
) -> Iterate:
    """Damped Newton that keeps biomass non-negative. A lane stops when it has converged."""
    size = len(x)
    eye = linear.identity(size)
    members = equations.members[..., None]
    single = equations.members[equations.members.sum(1) == 1].any(0)[:, None]

    def step(carry: tuple[Count, Iterate]) -> tuple[Count, Iterate]:
        count, old = carry
        # A finished lane repeats its last step, so its answer does not depend on the others'.
        at = jnp.where(old.done, old.at, old.x)
        x = jnp.maximum(at, TRACE)
        f, jacobian = linearise(equations.balance, x, p)
        free = resident & ((at > 0) | (jnp.abs(f) > TRACE_EFFECT))
        matrix = jnp.where(free[None], per_capita(equations, x, f, jacobian), 0.0)
        largest = (jnp.abs(matrix) * x[None]).max(1)
        weight = jnp.where(free, 1 / jnp.maximum(largest, 1e-6 * jnp.abs(f) + 1e-300), 0.0)
        matrix = jnp.where(free[:, None], -matrix * weight[:, None], eye)
        solved = linear.solve(matrix, (f * weight)[:, None])
        change = jnp.where(free, solved.x[:, 0], 0.0)
        target = at + change
        new = jnp.clip(
            target, _LEAST_FACTOR * at, jnp.where(at > 0, _GREATEST_FACTOR * at, jnp.inf)
        )
        new = jnp.where(~single & (jnp.abs(target) <= _TOLERANCE * at), 0.0, new)

        relative = (jnp.abs(change) / x).max(0)
        exact = (jnp.abs(f * weight).max(0) < _ROUNDING) & (relative < _SMALL_STEP)
        converged = (relative < _TOLERANCE) | exact
        emptied = (members & resident).any(1) & ~(members & (new > _LEAST_BIOMASS)).any(1)
        lost = emptied.any(0) | ~(new < _GREATEST_BIOMASS).all(0)
        # Row by row, since XLA would not vectorise its own reduction here.
        columns = reduce(jnp.maximum, jnp.abs(matrix))
        return count + 1, Iterate(
            new, converged | lost, converged & ~lost, at, jacobian, free, solved.sign,
            solved.pivots, columns,
        )  # fmt: skip

    x = jnp.where(resident, x, 0.0)
    no = jnp.zeros(x.shape[1], bool)
    start = Iterate(x, no, no, x, jnp.zeros((size, *x.shape)), resident, x[0], x, x)
    return lax.while_loop(
        lambda c: (c[0] < iterations) & ~c[1].done.all(), step, (jnp.int32(0), start)
    )[1]


def _terms(
    equations: Equations, x: LaneStates, p: LaneParameters, jacobian: LaneMatrices
) -> LaneStates:
    """The size of the terms that cancel in each rate, from its response to every input."""
    # Unequal weights keep the parameters' effects from cancelling too.
    weights = np.sqrt(np.arange(2.0, len(p) + 2)) / np.sqrt(len(p) + 1)

    def response(x: list[Scalar], p: list[Scalar]) -> list[Scalar]:
        along = [w * value for w, value in zip(weights, p, strict=True)]
        return jax.jvp(lambda q: equations.balance(x, q), (p,), (along,))[1]

    by_parameters = jnp.nan_to_num(jnp.abs(evaluate(response, x, p)))
    return jnp.maximum((jnp.abs(jacobian) * x[None]).max(1), by_parameters)


def classify(
    equations: Equations, root: Iterate, p: LaneParameters, resident: LaneVariableMasks
) -> tuple[LaneInts, LaneInts]:
    """The flags of each root, and the bits of the populations that can invade it."""
    members = equations.members[..., None]
    eye = linear.identity(len(resident))
    x, free = jnp.maximum(root.at, TRACE), root.free
    terms = _terms(equations, x, p, root.jacobian)

    # On a threshold, Newton ends on a member that is nothing but rounding error.
    together = (equations.members.T @ equations.members)[..., None]
    effect = jnp.abs(root.jacobian) * x[None]
    on_others = (~together & free[:, None] & (effect > NEUTRAL / 10 * terms[:, None])).any(0)
    crowded = jnp.abs(jnp.where(together, root.jacobian * x[None], 0.0).sum(1)) > NEUTRAL * terms
    felt = on_others | crowded
    found = root.converged & ~((members & resident).any(1) & ~(members & felt).any(1)).any(0)
    pivot = jnp.where(free, root.pivots / root.columns, 1.0).min(0)

    held = resident & ~free
    blocks = (together & ~resident[None]) | (held[:, None] & held[None])
    margin = jnp.where(eye, NEUTRAL * terms / x + 1e-300, 0.0)
    grows, lingers = (
        stability.growing(jnp.where(blocks, root.jacobian + shift, -1.0 * eye))
        for shift in (-margin, margin)
    )
    invades = (members & grows & ~resident).any(1)
    invaders = jnp.where(invades, (1 << np.arange(len(members)))[:, None], 0).sum(0)
    opens = (grows & held).any(0)
    neutral = ((members & lingers & ~resident).any(1) & ~invades).any(0)

    candidate = found & (root.sign > 0) & (invaders == 0) & ~opens
    relative = jnp.where(free[:, None] & free[None], root.jacobian * x[None] / x[:, None], 0.0)
    reduced = eliminate_derived(equations, relative)
    fastest = jnp.abs(reduced).max((0, 1)) + 1e-300
    rest = linear.identity(len(reduced)) & ~free[equations.dynamic]
    verdict = stability.verdict(jnp.where(rest, -1.0, reduced / fastest), candidate)

    flags = (
        FOUND
        + POSITIVE * (root.sign > 0)
        + STABLE * (candidate & (verdict > 0))
        + OPEN * opens
        + UNSURE * (candidate & (verdict == 0))
        + SINGULAR * (pivot < _SINGULAR_PIVOT)
        + EDGE * (neutral | (pivot < _FOLD_PIVOT))
    )
    return jnp.where(found, flags, 0).astype(jnp.int8), invaders


def find_root(
    equations: Equations, iterations: Count, x: LaneStates, p: LaneParameters, community: LaneInts
) -> tuple[LaneStates, LaneInts, LaneInts]:
    resident = resident_variables(equations, community)
    root = iterate(equations, x, p, resident, iterations)
    return root.x, *classify(equations, root, p, resident)


solve_roots = Kernel(find_root)
