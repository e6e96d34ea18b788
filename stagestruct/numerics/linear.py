"""Small linear systems, one in each lane.

Written as array operations, they are several times faster than a library call for each lane
(`benchmarks/kernels.py`).
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from stagestruct.arrays import Array, LaneFloats, LaneMatrices, LaneVectors
from stagestruct.numerics.control import barrier, module_of, repeat

# Above this size, a loop compiles much sooner. LAPACK is no option: its batches wait for XLA's
# threads, so kernels that run on all of those at once never finish.
_MOST_UNROLLED = 12


class Solved(NamedTuple):
    x: LaneMatrices
    # The sign of the determinant.
    sign: LaneFloats
    # The diagonal of the triangular factor, in size: a tiny entry marks a dependent column.
    pivots: LaneVectors


def identity(size: int) -> Bool[Array, "n n 1"]:
    return np.eye(size, dtype=bool)[..., None]


def diagonal(a: LaneMatrices) -> LaneVectors:
    return module_of(a).where(identity(len(a)), a, 0.0).sum(1)


def folded(operation: Callable[[Array, Array], Array], a: Float[Array, "... lanes"]) -> LaneFloats:
    """A reduction over all axes but the lanes'. XLA's own takes the lanes one at a time."""
    while a.ndim > 1:
        a = barrier(reduce(operation, a))
    return a


def apply(a: LaneMatrices, x: LaneVectors) -> LaneVectors:
    """Matrix times vector."""
    return sum((a[:, j] * x[j] for j in range(1, len(x))), a[:, 0] * x[0])


def product(a: LaneMatrices, b: LaneMatrices) -> LaneMatrices:
    """Matrix times matrix."""
    return apply(a[:, :, None], b)


def solve(a: LaneMatrices, b: LaneMatrices) -> Solved:
    """Solve `a x = b` for `b` of shape (size, right-hand sides, lanes), by Householder QR."""
    xp, size = module_of(a, b), len(a)
    if size > _MOST_UNROLLED:
        return _looped_solve(a, b)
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


def _looped_solve(a: LaneMatrices, b: LaneMatrices) -> Solved:
    """The same on arrays of a fixed shape, so that the code does not grow with the size."""
    xp, size = module_of(a, b), len(a)
    index = xp.arange(size)[:, None]

    def reflect(k: Array, m: Array) -> Array:
        column = barrier(xp.where(index >= k, m[:, k], 0.0))
        norm, first = xp.sqrt((column * column).sum(0)), m[k, k]
        pivot = xp.where(first > 0, -norm, norm)
        v = barrier(column - xp.where(index == k, pivot, 0.0))
        w = barrier((v[:, None] * m).sum(0)) * barrier(1 / (pivot * (first - pivot)))
        return m + v[:, None] * barrier(w)

    m = repeat(size - 1, reflect, xp.concatenate([a, b], axis=1), xp)
    signed = diagonal(m[:, :size])

    def substitute(step: Array, x: Array) -> Array:
        k = size - 1 - step
        known, column = barrier(x[k] / signed[k], xp.where(index < k, m[:, k], 0.0))
        return xp.where((index == k)[:, None], known, x - column[:, None] * known)

    return _solved(repeat(size, substitute, m[:, size:], xp), signed)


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

    if size > _MOST_UNROLLED:
        return repeat(size, eliminate, a, module_of(a))
    for k in range(size):
        a = eliminate(k, a)
    return a
