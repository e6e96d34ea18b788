"""Small linear systems, one in each lane.

Written as array operations, they are several times faster than a library call for each lane
(`benchmarks/kernels.py`).
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float
from threadpoolctl import ThreadpoolController

from stagestruct.arrays import Array, LaneFloats, LaneMatrices, LaneVectors, StackedMatrices
from stagestruct.numerics.control import barrier, module_of, repeat

# Above this size, a loop compiles much sooner. LAPACK is no option there: its batches wait for
# XLA's threads, so kernels that run on all of those at once never finish.
_MOST_UNROLLED = 12
# Above this size, a product or an inverse is left to the library in traced code too. No kernel that
# large is compiled for a CPU.
_MOST_WRITTEN_OUT = 32

_threads = cache(ThreadpoolController)


class Solved(NamedTuple):
    x: LaneMatrices
    # The sign of the determinant.
    sign: LaneFloats
    # The diagonal of the triangular factor, in size: a tiny entry marks a dependent column.
    pivots: LaneVectors


def one_thread() -> AbstractContextManager[Any]:
    """At these sizes OpenBLAS's threads only wait for each other, for ages on a busy machine."""
    return _threads().limit(limits=1, user_api="blas")


def identity(size: int) -> Bool[Array, "n n 1"]:
    return np.eye(size, dtype=bool)[..., None]


def diagonal(a: LaneMatrices) -> LaneVectors:
    return module_of(a).where(identity(len(a)), a, 0.0).sum(1)


def folded(operation: Callable[[Array, Array], Array], a: Float[Array, "... lanes"]) -> LaneFloats:
    """A reduction over all axes but the lanes'. XLA's own takes the lanes one at a time."""
    while a.ndim > 1:
        a = barrier(reduce(operation, a))
    return a


def _is_for_the_library(a: Array, b: Array) -> bool:
    return len(b) > (_MOST_UNROLLED if module_of(a, b) is np else _MOST_WRITTEN_OUT)


def apply(a: LaneMatrices, x: LaneVectors) -> LaneVectors:
    """Matrix times vector."""
    if _is_for_the_library(a, x):
        return module_of(a, x).einsum("ij...,j...->i...", a, x)
    return sum((a[:, j] * x[j] for j in range(1, len(x))), a[:, 0] * x[0])


def product(a: LaneMatrices, b: LaneMatrices) -> LaneMatrices:
    """Matrix times matrix."""
    if _is_for_the_library(a, b):
        with one_thread():
            return (a.transpose(2, 0, 1) @ b.transpose(2, 0, 1)).transpose(1, 2, 0)
    return apply(a[:, :, None], b)


def solve(a: LaneMatrices, b: LaneMatrices) -> Solved:
    """Solve `a x = b` for `b` of shape (size, right-hand sides, lanes), by Householder QR."""
    xp, size = module_of(a, b), len(a)
    if size > _MOST_UNROLLED:
        return _library_solve(a, b) if xp is np else _looped_solve(a, b)
    rest = barrier(xp.concatenate([a, b], axis=1))
    pivots, upper = [], []
    for _ in range(size - 1):
        column = rest[:, 0]
        norm = xp.sqrt((column * column).sum(0))
        pivot = xp.where(column[0] > 0, -norm, norm)
        head = column[0] - pivot
        w = ((column[1:, None] * rest[1:, 1:]).sum(0) + head * rest[0, 1:]) * (1 / (pivot * head))
        pivots.append(pivot)
        upper.append(rest[0, 1:] + head * w)
        rest = rest[1:, 1:] + column[1:, None] * w
    pivots.append(rest[0, 0])
    upper.append(rest[0, 1:])
    x: list[Array] = []
    for pivot, row in zip(pivots[::-1], upper[::-1], strict=True):
        x.insert(0, (row[len(x) :] - sum(row[j] * known for j, known in enumerate(x))) / pivot)
    return _solved(*barrier(xp.stack(x), xp.stack(pivots)))


def _library_solve(a: LaneMatrices, b: LaneMatrices) -> Solved:
    """The same by LAPACK, which on the host is several times faster at these sizes."""
    size = len(a)
    with one_thread():
        factors, reflections = np.linalg.qr(
            np.concatenate([a, b], axis=1).transpose(2, 0, 1), "raw"
        )
    upper = factors.mT
    signed, x = np.diagonal(upper, 0, 1, 2)[:, :size], upper[..., size:].copy()
    for k in reversed(range(size)):
        x[:, k] /= signed[:, k, None]
        x[:, :k] -= upper[:, :k, k, None] * x[:, k, None]
    sign = np.sign(signed).prod(1) * (-1.0) ** np.count_nonzero(reflections, 1)
    return Solved(np.moveaxis(x, 0, -1), sign, np.abs(signed).T)


def _looped_solve(a: LaneMatrices, b: LaneMatrices) -> Solved:
    """The same on arrays of a fixed shape, so that the code does not grow with the size."""
    size = len(a)
    index = jnp.arange(size)[:, None]

    def reflect(k: Array, m: Array) -> Array:
        column = barrier(jnp.where(index >= k, m[:, k], 0.0))
        norm, first = jnp.sqrt((column * column).sum(0)), m[k, k]
        pivot = jnp.where(first > 0, -norm, norm)
        v = barrier(column - jnp.where(index == k, pivot, 0.0))
        w = barrier((v[:, None] * m).sum(0)) * barrier(1 / (pivot * (first - pivot)))
        return m + v[:, None] * barrier(w)

    m = repeat(size - 1, reflect, jnp.concatenate([a, b], axis=1), jnp)
    signed = diagonal(m[:, :size])

    def substitute(step: Array, x: Array) -> Array:
        k = size - 1 - step
        known, column = barrier(x[k] / signed[k], jnp.where(index < k, m[:, k], 0.0))
        return jnp.where((index == k)[:, None], known, x - column[:, None] * known)

    return _solved(repeat(size, substitute, m[:, size:], jnp), signed)


def _solved(x: LaneMatrices, signed: LaneVectors) -> Solved:
    xp = module_of(x)
    # Each reflection flips the determinant.
    return Solved(x, (-1) ** (len(x) - 1) * xp.sign(signed).prod(0), xp.abs(signed))


def invert(a: LaneMatrices) -> LaneMatrices:
    """The inverse, without pivoting: for matrices such as `I - h J`, whose diagonal is heavy."""
    size = len(a)

    def eliminate(k: Array, a: Array) -> Array:
        # Masks multiply, since XLA makes a branch of each selection.
        here = (np.arange(size)[:, None] == k).astype(float)
        other = 1 - here
        row, column = barrier((a[k] * other + here) * (1 / a[k, k]), a[:, k] * other - here)
        return barrier(a * (other[:, None] * other) - column[:, None] * row)

    if size > _MOST_UNROLLED and module_of(a) is np:
        with one_thread(), suppress(np.linalg.LinAlgError):
            return np.moveaxis(np.linalg.inv(a.transpose(2, 0, 1)), 0, -1)
    if size > _MOST_WRITTEN_OUT and module_of(a) is jnp:
        return jnp.moveaxis(jnp.linalg.inv(a.transpose(2, 0, 1)), 0, -1)
    if size > _MOST_UNROLLED:
        return repeat(size, eliminate, a, module_of(a))
    for k in range(size):
        a = eliminate(k, a)
    return a


def eigenvalues_of(matrices: StackedMatrices) -> Complex[Array, "lanes n"]:
    """On the host."""
    with one_thread() if matrices.shape[-1] > _MOST_WRITTEN_OUT else nullcontext():
        return np.linalg.eigvals(matrices) + 0j
