"""Values and Jacobians of a function of scalars, for a batch."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from stagestruct.arrays import Array, LaneFloats, LaneMatrices, LaneVectors, Scalar

ScalarFunction = Callable[[list[Scalar], list[Scalar]], list[Scalar]]

# Up to this size, code for each non-zero entry runs faster than it costs to compile.
_MOST_UNROLLED = 8


def rows(values: list[LaneFloats]) -> LaneVectors:
    # XLA would fuse the stacking into whatever reads it, and that loop does not vectorise.
    return lax.optimization_barrier(jnp.stack(values))


def evaluate(function: ScalarFunction, x: LaneVectors, p: LaneVectors) -> LaneVectors:
    """`function(x, p)` in each lane."""
    return rows(jax.vmap(function)(list(x), list(p)))


def linearise(
    function: ScalarFunction, x: LaneVectors, p: LaneVectors
) -> tuple[LaneVectors, LaneMatrices]:
    """`function(x, p)` and its Jacobian in `x`, of shape (outputs, inputs, lanes)."""
    size = len(x)

    def sparse(x: list[Array], p: list[Array]) -> tuple[list[Array], list[Array]]:
        value, linear = jax.linearize(lambda y: function(y, p), x)

        def column(j: int) -> list[Array]:
            # Differentiating the linear map lets JAX drop the terms that are zero by structure.
            def along(t: Array) -> list[Array]:
                return linear([t if i == j else jnp.zeros(()) for i in range(size)])

            return jax.jvp(along, (jnp.zeros(()),), (jnp.ones(()),))[1]

        columns = [column(j) for j in range(size)]
        return value, [c[i] for i in range(len(value)) for c in columns]

    def dense(x: list[Array], p: list[Array]) -> tuple[list[Array], list[Array]]:
        value, linear = jax.linearize(lambda y: function(y, p), x)
        return value, jax.vmap(linear)(list(jnp.eye(size)))

    value, entries = jax.vmap(sparse if size <= _MOST_UNROLLED else dense, out_axes=-1)(
        list(x), list(p)
    )
    return rows(value), rows(entries).reshape(len(value), size, -1)
