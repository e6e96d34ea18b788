"""Letting a user's `vmap` reach a function's own lanes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

_CPU_WIDTH = 512


def on_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays with lanes last, for one problem. It cannot be differentiated.

    Under `vmap` the problems become lanes, several times faster than a batch on the first axis.
    """

    @custom_vmap
    def one(*arrays: Array) -> Any:
        return jax.tree.map(lambda a: a[..., 0], function(*(a[..., None] for a in arrays)))

    @one.def_vmap
    def many(count: int, batched: Any, *arrays: Array) -> Any:
        on_cpu = jax.default_backend() == "cpu"
        width = min(count, _CPU_WIDTH) if on_cpu else count
        rows = jnp.minimum(jnp.arange(-(-count // width) * width), count - 1)

        def batches(a: Array, varies: bool) -> Array:
            a = a[rows] if varies else jnp.broadcast_to(a, (len(rows), *a.shape))
            return jnp.moveaxis(a.reshape(-1, width, *a.shape[1:]), 1, -1)

        given = list(map(batches, arrays, batched))
        results = lax.map(lambda batch: function(*lax.optimization_barrier(batch)), given)
        results = jax.tree.map(
            lambda a: jnp.moveaxis(a, -1, 1).reshape(-1, *a.shape[1:-1])[:count], results
        )
        return results, jax.tree.map(lambda _: True, results)

    return one
