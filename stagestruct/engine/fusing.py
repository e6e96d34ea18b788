"""Compiling a whole loop into one CPU function.

XLA otherwise schedules each array operation by itself, and hands some to other threads. For the
small arrays here, that costs more than the arithmetic (`benchmarks/kernels.py`).
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr

from stagestruct.arrays import Scalar

# Large sums would go to a library, which cannot be called from within one function.
_NO_LIBRARY = "xla_cpu_experimental_ynn_fusion_type"
_OPTIONS: dict[str, Any] = {
    # XLA's default leaves half of an AVX-512 register unused.
    "xla_cpu_prefer_vector_width": 512,
    _NO_LIBRARY: "",
}
_CHEAPLY: dict[str, Any] = {"xla_backend_optimization_level": 0}

# What XLA can emit within one function. Anything else, such as a call to LAPACK, turns this off.
_PLAIN = frozenset(
    """abs add add_any and atan atan2 broadcast_in_dim cbrt ceil clamp concatenate cond
    convert_element_type copy cos cosh custom_jvp_call div dynamic_slice dynamic_update_slice eq
    erf exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt
    max min mul ne neg not optimization_barrier or pad pow reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack while xor
    dot_general maybe_set nextafter nonbatchable select_if_vmap unvmap_all unvmap_any
    unvmap_max""".split()
)


@cache
def _has_option(name: str) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile({name: (_OPTIONS | _CHEAPLY)[name]})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options() -> dict[str, Any]:
    """Those that this version of XLA knows. One that it lacks costs only speed."""
    return {name: value for name, value in _OPTIONS.items() if _has_option(name)}


def cheaply() -> dict[str, Any]:
    return {name: value for name, value in _CHEAPLY.items() if _has_option(name)}


def _sets_one_row(step: Any) -> bool:
    """XLA turns such a scatter, as diffrax makes for each stage, into a plain update."""
    return step.primitive.name == "scatter" and step.invars[1].aval.size == 1


def _is_plain(item: Any) -> bool:
    if isinstance(item, ClosedJaxpr | Jaxpr):
        return all(
            (step.primitive.name in _PLAIN or _sets_one_row(step))
            and _is_plain(tuple(step.params.values()))
            for step in item.eqns
        )
    return not isinstance(item, tuple) or all(map(_is_plain, item))


def fused(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, as one function if it can be. For a CPU, under `options`."""
    compiled = jax.jit(function)
    leaves, tree = jax.tree.flatten(compiled(*arguments))
    if _has_option(_NO_LIBRARY) and _is_plain(compiled.trace(*arguments).jaxpr):
        leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(tree, leaves)


def reading(arguments: Any, value: Scalar) -> Scalar:
    """`value`, which must not be negative, made to depend on all arguments.

    XLA aborts the process if a fused function never reads one, as happens when a model has no
    population or uses no parameter.
    """
    leaves = [jnp.ravel(a) for a in jax.tree.leaves(arguments)]
    return jnp.where(value < 0, sum(a[0].astype(value.dtype) for a in leaves if a.size), value)
