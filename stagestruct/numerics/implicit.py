"""Derivatives of solutions, to any order and in both directions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree


def implicit(
    residual: Callable[[Array, Any, Any], Array], root: Array, p: Any, fixed: Any
) -> Array:
    """`root`, as the function of `p` that keeps `residual(root, p, fixed)` at zero.

    `fixed` holds whatever else the residual needs, and is not differentiated.
    """

    @jax.custom_jvp
    def solution(root: Array, p: Any, fixed: Any) -> Array:
        return root

    @solution.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        _, p, fixed = primals
        z = solution(*primals)
        jacobian = jax.jacfwd(residual)(z, p, fixed)
        push = jax.jvp(lambda q: residual(z, q, fixed), (p,), (tangents[1],))[1]
        return z, -equilibrated_solve(jacobian, push)

    return solution(lax.stop_gradient(root), p, lax.stop_gradient(fixed))


def equilibrated_solve(a: Array, b: Array) -> Array:
    """Solve `a x = b` with rows of equal size, so that pivoting does not depend on units."""
    weight = lax.stop_gradient(1 / jnp.abs(a).max(1))
    return jnp.linalg.solve(a * weight[:, None], b * weight)


def reversible(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Give `grad` to a function of a pytree that has only forward derivatives, such as a loop.

    It costs one forward derivative for each number that is varied, and stores no checkpoints.
    """

    @jax.custom_jvp
    def wrapped(inputs: Any) -> Any:
        return function(inputs)

    def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(primals[0])
        changes = tree.flatten_up_to(tangents[0])
        varied = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def with_jacobian(leaves: list[Any]) -> tuple[Any, Any]:
            flat, unravel = ravel_pytree([leaves[k] for k in varied])

            def of(flat: Array) -> tuple[Any, Any]:
                given = dict(zip(varied, unravel(flat), strict=True))
                value = function(tree.unflatten([given.get(k, a) for k, a in enumerate(leaves)]))
                return value, value

            return jax.jacfwd(of, has_aux=True)(flat)

        jacobian, value = reversible(with_jacobian)(leaves)
        change = jnp.concatenate([jnp.ravel(changes[k]) for k in varied])
        return value, jax.tree.map(lambda j: j @ change, jacobian)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
