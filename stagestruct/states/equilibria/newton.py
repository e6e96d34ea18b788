"""The kernel that solves for an equilibrium of any community in each lane, and classifies it."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stagestruct.engine.kernel import Kernel
from stagestruct.equations.equations import Equations
from stagestruct.numerics import linear, stability
from stagestruct.numerics.derivatives import evaluate, linearise

# Absent variables are evaluated at this biomass. It changes no other rate, yet their rows of the
# Jacobian then show the terms of their growth, and ratios such as x / (x + y) stay defined.
TRACE = 1e-100
# A rate this small beside its own terms counts as zero: the model is on a threshold.
NEUTRAL = 1e-10
_TOLERANCE = 1e-9
_ROUNDING = 4e-15

# The flags of a root.
FOUND = 1
POSITIVE = 2  # det(-Jacobian) > 0 among its non-zero variables.
STABLE = 4
OPEN = 8  # A resource or stage that is zero would grow.
UNSURE = 16  # Its stability is too close to call.
SINGULAR = 32  # It is not isolated.
EDGE = 64  # It lies on a fold or an invasion threshold, so it has no derivative.


class Iterate(NamedTuple):
    x: Array
    done: Array
    converged: Array
    # These describe the state that the last step began from.
    at: Array
    jacobian: Array
    free: Array
    sign: Array
    # For each variable: how much its column differs from those before it, and the column's size.
    pivots: Array
    columns: Array


def present(equations: Equations, community: Array) -> Array:
    """Mask of the variables that communities, given as bits, leave free."""
    bits = (1 << np.arange(len(equations.members))) @ equations.members
    return (bits[:, None] & ~community) == 0


def per_capita(equations: Equations, x: Array, f: Array, jacobian: Array) -> Array:
    """The Jacobian of `f / N`, times `N`, where `N` is the total of each row's population.

    Newton's method on these rates is not drawn to the equilibria that lack a member.
    """
    together = (equations.members.T @ equations.members)[..., None]
    total = jnp.where(together, x[None], 0.0).sum(1)
    return jacobian - jnp.where(together, (f / total)[:, None], 0.0)


def iterate(equations: Equations, x: Array, p: Array, here: Array, iterations: Any) -> Iterate:
    """Damped Newton that keeps biomass non-negative. A lane stops when it has converged."""
    size = len(x)
    eye = linear.identity(size)
    members = equations.members[..., None]
    single = equations.members[equations.members.sum(1) == 1].any(0)[:, None]

    def step(carry: tuple[Array, Iterate]) -> tuple[Array, Iterate]:
        count, old = carry
        # A finished lane repeats its last step, so its answer does not depend on the others'.
        at = jnp.where(old.done, old.at, old.x)
        x = jnp.maximum(at, TRACE)
        f, jacobian = linearise(equations.balance, x, p)
        free = here & ((at > 0) | (jnp.abs(f) > 1e20 * TRACE))
        matrix = jnp.where(free[None], per_capita(equations, x, f, jacobian), 0.0)
        largest = (jnp.abs(matrix) * x[None]).max(1)
        weight = jnp.where(free, 1 / jnp.maximum(largest, 1e-6 * jnp.abs(f) + 1e-300), 0.0)
        matrix = jnp.where(free[:, None], -matrix * weight[:, None], eye)
        solved = linear.solve(matrix, (f * weight)[:, None])
        change = jnp.where(free, solved.x[:, 0], 0.0)
        target = at + change
        new = jnp.clip(target, 0.1 * at, jnp.where(at > 0, 30 * at, jnp.inf))
        new = jnp.where(~single & (jnp.abs(target) <= _TOLERANCE * at), 0.0, new)

        relative = (jnp.abs(change) / x).max(0)
        # Next to a threshold, rounding keeps the steps from shrinking.
        exact = (jnp.abs(f * weight).max(0) < _ROUNDING) & (relative < 1e-3)
        converged = (relative < _TOLERANCE) | exact
        emptied = (members & here).any(1) & ~(members & (new > 1e-60)).any(1)
        lost = emptied.any(0) | ~(new < 1e60).all(0)
        # Row by row, since XLA would not vectorise its own reduction here.
        columns = reduce(jnp.maximum, jnp.abs(matrix))
        return count + 1, Iterate(
            new, converged | lost, converged & ~lost, at, jacobian, free, solved.sign,
            solved.pivots, columns,
        )  # fmt: skip

    x = jnp.where(here, x, 0.0)
    no = jnp.zeros(x.shape[1], bool)
    start = Iterate(x, no, no, x, jnp.zeros((size, *x.shape)), here, x[0], x, x)
    return lax.while_loop(
        lambda c: (c[0] < iterations) & ~c[1].done.all(), step, (jnp.int32(0), start)
    )[1]


def _terms(equations: Equations, x: Array, p: Array, jacobian: Array) -> Array:
    """The size of the terms that cancel in each rate, from its response to every input."""
    # Unequal weights keep the parameters' effects from cancelling too.
    weights = np.sqrt(np.arange(2.0, len(p) + 2)) / np.sqrt(len(p) + 1)

    def response(x: list[Array], p: list[Array]) -> list[Array]:
        along = [w * value for w, value in zip(weights, p, strict=True)]
        return jax.jvp(lambda q: equations.balance(x, q), (p,), (along,))[1]

    by_parameters = jnp.nan_to_num(jnp.abs(evaluate(response, x, p)))
    return jnp.maximum((jnp.abs(jacobian) * x[None]).max(1), by_parameters)


def eliminate_derived(equations: Equations, jacobian: Any) -> Any:
    """The Jacobian of the dynamic variables, from that of `Equations.balance`."""
    if not equations.derived:
        return jacobian
    for k in np.flatnonzero(equations.is_derived):
        jacobian = jacobian + jacobian[:, k][:, None] * jacobian[k][None]
    keep = equations.dynamic
    return jacobian[keep][:, keep]


def classify(equations: Equations, root: Iterate, p: Array, here: Array) -> tuple[Array, Array]:
    """The flags of each root, and the bits of the populations that can invade it."""
    members = equations.members[..., None]
    eye = linear.identity(len(here))
    x, free = jnp.maximum(root.at, TRACE), root.free
    terms = _terms(equations, x, p, root.jacobian)

    # On a threshold, Newton ends on a member that is nothing but rounding error.
    together = (equations.members.T @ equations.members)[..., None]
    effect = jnp.abs(root.jacobian) * x[None]
    on_others = (~together & free[:, None] & (effect > NEUTRAL / 10 * terms[:, None])).any(0)
    crowded = jnp.abs(jnp.where(together, root.jacobian * x[None], 0.0).sum(1)) > NEUTRAL * terms
    felt = on_others | crowded
    found = root.converged & ~((members & here).any(1) & ~(members & felt).any(1)).any(0)
    pivot = jnp.where(free, root.pivots / root.columns, 1.0).min(0)

    held = here & ~free
    blocks = (together & ~here[None]) | (held[:, None] & held[None])
    margin = jnp.where(eye, NEUTRAL * terms / x + 1e-300, 0.0)
    grows, lingers = (
        stability.growing(jnp.where(blocks, root.jacobian + shift, -1.0 * eye))
        for shift in (-margin, margin)
    )
    invades = (members & grows & ~here).any(1)
    invaders = jnp.where(invades, (1 << np.arange(len(members)))[:, None], 0).sum(0)
    opens = (grows & held).any(0)
    neutral = ((members & lingers & ~here).any(1) & ~invades).any(0)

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
        + SINGULAR * (pivot < 1e-13)
        + EDGE * (neutral | (pivot < 1e-7))
    )
    return jnp.where(found, flags, 0).astype(jnp.int8), invaders


def find_root(
    equations: Equations, iterations: Any, x: Array, p: Array, community: Array
) -> tuple[Array, Array, Array]:
    here = present(equations, community)
    root = iterate(equations, x, p, here, iterations)
    return root.x, *classify(equations, root, p, here)


def _jacobian(equations: Equations, _: None, x: Array, p: Array) -> Array:
    return linearise(equations.balance, jnp.maximum(x, TRACE), p)[1]


def _rates(equations: Equations, _: None, x: Array, p: Array) -> Array:
    return evaluate(equations.rates, jnp.maximum(x, TRACE), p)


solve_roots = Kernel(find_root)
balance_jacobians = Kernel(_jacobian, batches=8)
rates_at = Kernel(_rates, width=32, batches=1)


def jacobians(equations: Equations, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The Jacobian of the dynamic variables in each lane, with lanes on the first axis."""
    return np.moveaxis(
        eliminate_derived(equations, balance_jacobians(equations, None, x, p)), -1, 0
    )
