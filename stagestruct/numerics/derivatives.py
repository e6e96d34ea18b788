"""Values and Jacobians of a function of scalars, for a batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

System = Callable[[list[Any], list[Any]], list[Array]]

# Up to this size, code for each non-zero entry runs faster than it costs to compile.
_MOST_UNROLLED = 8


def rows(values: list[Array]) -> Array:
    # XLA would fuse the stacking into whatever reads it, and that loop does not vectorise.
    return lax.optimization_barrier(jnp.stack(values))


def evaluate(system: System, x: Array, p: Array) -> Array:
    """`system(x, p)` in each lane."""
    return rows(jax.vmap(system)(list(x), list(p)))


def linearise(system: System, x: Any, p: Any) -> tuple[Array, Array]:
    """`system(x, p)` and its Jacobian in `x`, of shape (outputs, inputs, lanes)."""
    size = len(x)

    def sparse(x: list[Array], p: list[Array]) -> tuple[list[Array], list[Array]]:
        value, linear = jax.linearize(lambda y: system(y, p), x)

        def column(j: int) -> list[Array]:
            # Differentiating the linear map lets JAX drop the terms that are zero by structure.
            def along(t: Array) -> list[Array]:
                return linear([t if i == j else jnp.zeros(()) for i in range(size)])

            return jax.jvp(along, (jnp.zeros(()),), (jnp.ones(()),))[1]

        columns = [column(j) for j in range(size)]
        return value, [c[i] for i in range(len(value)) for c in columns]

    def dense(x: list[Array], p: list[Array]) -> tuple[list[Array], list[Array]]:
        value, linear = jax.linearize(lambda y: system(y, p), x)
        return value, jax.vmap(linear)(list(jnp.eye(size)))

    value, entries = jax.vmap(sparse if size <= _MOST_UNROLLED else dense, out_axes=-1)(
        list(x), list(p)
    )
    return rows(value), rows(entries).reshape(len(value), size, -1)
