"""The values and the Jacobian of a formula, in each lane of a batch."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stagestruct.arrays import Array, LaneMatrices, LaneVectors, Vector, is_traced
from stagestruct.equations.equations import Equations
from stagestruct.equations.expressions import graph
from stagestruct.equations.expressions.function import Function
from stagestruct.equations.expressions.graph import ONE, ZERO
from stagestruct.equations.expressions.operations import forward, tangents

# `formula(equations, x, *others)` takes one lane's vectors, as `vectors.py` does, and gives one.
Formula = Callable[..., Vector]

# Up to this size, code for each non-zero entry runs faster than it costs to compile.
_MOST_UNROLLED = 8
# A dozen formulas for each of the last few dozen models.
_REMEMBERED = 512
# On the host, a program on whole arrays takes at most so many numbers in a call. It is compiled for
# one of two widths: that of a few runs, and a wide one.
_NUMBERS_IN_A_CALL, _FEW_LANES, _MANY_LANES = 2**17, 8, 256


def evaluate(formula: Formula, equations: Equations, *arrays: LaneVectors) -> LaneVectors:
    """The formula in each lane. An array that has no lanes is the same in all."""
    if not equations.is_symbolic:
        return _on_arrays(formula, equations, False, arrays)
    values = _values(formula, equations, *map(len, arrays))(*arrays)
    return _stacker(arrays)(values, arrays[0].shape[1:])


def linearise(
    formula: Formula, equations: Equations, x: LaneVectors, *others: LaneVectors
) -> tuple[LaneVectors, LaneMatrices]:
    """The formula and its Jacobian in `x`, of shape (outputs, inputs, lanes)."""
    if not equations.is_symbolic:
        return _on_arrays(formula, equations, True, (x, *others))
    (size, lanes), stacked = x.shape, _stacker((x, *others))
    function, count = _with_jacobian(formula, equations, size, *map(len, others))
    if size <= _MOST_UNROLLED:
        values = function(x, *others)
        jacobian = stacked(values[count:], (lanes,)).reshape(count, size, lanes)
    else:
        # One pass serves all columns, if each tangent is a unit vector on an axis of its own.
        values = function(x, *others, np.eye(size)[..., None])
        jacobian = stacked(values[count:], (size, lanes))
    return stacked(values[:count], (lanes,)), jacobian


@lru_cache(maxsize=_REMEMBERED)
def _values(formula: Formula, equations: Equations, *sizes: int) -> Function:
    groups = map(graph.inputs, sizes, accumulate(sizes, initial=0))
    return Function(formula(equations, *(np.array(group, object) for group in groups)))


@lru_cache(maxsize=_REMEMBERED)
def _with_jacobian(formula: Formula, equations: Equations, *sizes: int) -> tuple[Function, int]:
    values, x = _values(formula, equations, *sizes).outputs, graph.inputs(sizes[0])
    if len(x) <= _MOST_UNROLLED:
        nodes = graph.in_order(values)
        columns = [forward(nodes, {node: ONE}) for node in x]
        entries = [column.get(value, ZERO) for value in values for column in columns]
    else:
        entries = tangents(values, x, graph.inputs(len(x), sum(sizes)))
    return Function([*values, *entries]), len(values)


def _stacker(given: Sequence[Array]) -> Callable[[list[Array], tuple[int, ...]], Array]:
    return _traced_stack if is_traced(given) else _stack


def _traced_stack(values: list[Array], shape: tuple[int, ...]) -> Array:
    # XLA would fuse the stacking into whatever reads it, and that loop does not vectorise.
    return lax.optimization_barrier(jnp.stack([jnp.broadcast_to(v, shape) for v in values]))


def _stack(values: list[Array], shape: tuple[int, ...]) -> Array:
    stacked = np.empty((len(values), *shape))
    for k, value in enumerate(values):
        stacked[k] = value
    return stacked


def _on_arrays(
    formula: Formula, equations: Equations, slopes: bool, arrays: Sequence[Array]
) -> Any:
    if is_traced(arrays):
        arrays = [jnp.asarray(a, float) for a in arrays]
        axes = tuple(-1 if a.ndim > 1 else None for a in arrays)
        return lax.optimization_barrier(_program(formula, equations, slopes, axes, -1)(*arrays))
    arrays = [np.asarray(a, float) for a in arrays]
    axes = tuple(0 if a.ndim > 1 else None for a in arrays)
    program = _program(formula, equations, slopes, axes, 0)
    # A search may run while JAX traces the user's own code.
    with jax.core.eval_context():
        if arrays[0].ndim == 1:
            return jax.tree.map(np.asarray, program(*arrays))
        if not arrays[0].shape[-1]:
            one = [np.ones((*a.shape[:-1], 1)) if a.ndim > 1 else a for a in arrays]
            return jax.tree.map(lambda a: a[..., :0], _on_arrays(formula, equations, slopes, one))
        lanes, numbers = arrays[0].shape[-1], sum(len(a) for a in arrays if a.ndim > 1)
        numbers += slopes * len(arrays[0]) * len(equations.variables)
        most = _FEW_LANES if lanes <= _MANY_LANES // 4 else _MANY_LANES
        width, parts = int(np.clip(_NUMBERS_IN_A_CALL // numbers, 1, most)), []
        for start in range(0, lanes, width):
            rows = np.minimum(start + np.arange(width), lanes - 1)
            parts.append(program(*(a.T[rows] if a.ndim > 1 else a for a in arrays)))
        return jax.tree.map(lambda *own: np.moveaxis(np.concatenate(own)[:lanes], 0, -1), *parts)


@lru_cache(maxsize=_REMEMBERED)
def _program(
    formula: Formula, equations: Equations, slopes: bool, axes: Hashable, lanes: int
) -> Callable[..., Any]:
    def with_jacobian(x: Vector, *others: Vector) -> tuple[Vector, Array]:
        def twice(x: Vector) -> tuple[Vector, Vector]:
            return (formula(equations, x, *others),) * 2

        # By a matrix of parameters, one pass for each rate is far less work than one for each
        # input.
        is_wide = len(x) > 4 * len(equations.variables) + _MOST_UNROLLED
        can_reverse = not any(t.program and t.program.has_loops for t in equations.graphs)
        return (jax.jacrev if is_wide and can_reverse else jax.jacfwd)(twice, has_aux=True)(x)[::-1]

    one: Any = with_jacobian if slopes else partial(formula, equations)
    is_single = all(axis is None for axis in axes)  # type: ignore[attr-defined]
    return jax.jit(one if is_single else jax.vmap(one, axes, lanes))  # type: ignore[arg-type]
