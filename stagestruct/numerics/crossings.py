"""Finding every zero of some test functions along curves that are known at their vertices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from stagestruct.arrays import Array, Indices, LaneFloats, LaneVectors, Vector

# A test is suspect where its parabola falls to this share of its least value at a vertex, or where
# one vertex has only this share of its neighbours' values. Both err on the side of subdividing.
_DIP, _CORNER = 0.6, 0.2
# Across a tight bracket, a continuous test changes by far less than this share of its size nearby.
_JUMP = 0.02
# Halvings of an interval round a dip, and narrowings of a bracket: more than any smooth test needs.
_MOST_HALVINGS, _MOST_NARROWINGS = 16, 30


@dataclass(frozen=True)
class Vertices:
    """The vertices of several curves, in order, on the last axis."""

    curve: Int[Array, " vertices"]
    # The distance along the curve.
    s: Float[Array, " vertices"]
    z: Float[Array, "n vertices"]
    # The test functions: 0 where one is lost in rounding, NaN where it does not apply.
    tests: Float[Array, "tests vertices"]


class Crossing(NamedTuple):
    test: int
    # The vertices on either side, and the zero's place between them.
    before: int
    after: int
    z: Vector
    # False where the test jumps across zero, or the curve could not be followed to it.
    smooth: bool


# Given the vertices, intervals by their first vertex, and shares of the way along them: the points
# of the curve there, NaN where there is none, and their tests.
Probe = Callable[[Vertices, Indices, LaneFloats], tuple[LaneVectors, LaneVectors]]


def _split(v: Vertices, probe: Probe, first: Indices, share: LaneFloats) -> Vertices | None:
    z, tests = probe(v, first, share)
    found = np.isfinite(z).all(0)
    if not found.any():
        return None
    s = v.s[first] + share * (v.s[first + 1] - v.s[first])
    curve, s = np.r_[v.curve, v.curve[first[found]]], np.r_[v.s, s[found]]
    order = np.lexsort((s, curve))
    z, tests = np.hstack([v.z, z[:, found]]), np.hstack([v.tests, tests[:, found]])
    return Vertices(curve[order], s[order], z[:, order], tests[:, order])


def _dips(v: Vertices, tight: float) -> Indices:
    """Intervals in which a test may cross zero and return, by a parabola through three vertices."""
    ds, g = np.diff(v.s), v.tests
    slope = np.diff(g) / ds
    left, right, middle = ds[:-1], ds[1:], g[:, 1:-1]
    bend = np.diff(slope) / (left + right)
    tilt = slope[:, :-1] + bend * left
    place, depth = -tilt / (2 * bend), middle - tilt**2 / (4 * bend)
    least = np.minimum(np.abs(middle), np.minimum(np.abs(g[:, :-2]), np.abs(g[:, 2:])))
    dips = (place > -left) & (place < right) & (bend * middle > 0)
    dips &= (
        (g[:, :-2] * middle > 0)
        & (g[:, 2:] * middle > 0)
        & (depth * np.sign(middle) < _DIP * least)
    )
    # A corner, where two eigenvalues meet, is sharper than a parabola.
    corner = (np.abs(middle) == least) & (
        least < _CORNER * np.minimum(np.abs(g[:, :-2]), np.abs(g[:, 2:]))
    )
    corner &= (g[:, :-2] * middle > 0) & (g[:, 2:] * middle > 0)
    k = np.flatnonzero((dips | corner).any(0) & (v.curve[:-2] == v.curve[2:]))
    both = np.union1d(k, k + 1)
    return both[ds[both] > 10 * tight]


def _changes(v: Vertices) -> tuple[Indices, Indices, Indices]:
    """Each change of sign: its test, and the vertices before and after. Zeros are passed over."""
    test, vertex = np.nonzero((v.tests != 0) & np.isfinite(v.tests))
    sign = np.sign(v.tests[test, vertex])
    changes = (np.diff(sign) != 0) & (np.diff(test) == 0) & (np.diff(v.curve[vertex]) == 0)
    k = np.flatnonzero(changes)
    return test[k], vertex[k], vertex[k + 1]


def crossings(v: Vertices, probe: Probe, tight: float) -> tuple[Vertices, list[Crossing]]:
    """The vertices, with more added until each zero lies in an interval shorter than `tight`."""
    with np.errstate(all="ignore"):
        for _ in range(_MOST_HALVINGS):
            first = _dips(v, tight)
            if not len(first) or not (finer := _split(v, probe, first, np.full(len(first), 0.5))):
                break
            v = finer
        wide = v
        for attempt in range(_MOST_NARROWINGS):
            test, before, after = _changes(v)
            length = v.s[after] - v.s[before]
            loose = (length > tight) & (after == before + 1)
            if not loose.any():
                break
            a, b = v.tests[test, before][loose], v.tests[test, after][loose]
            # The secant's error is of the order of the length, so a pair around it brackets well.
            margin = np.maximum(0.3 * length[loose], 0.3 * tight / length[loose]).clip(max=0.1)
            shares = [a / (a - b) - margin, a / (a - b) + margin] + [0.5 + 0 * a] * (attempt > 1)
            first, share = np.tile(before[loose], len(shares)), np.concatenate(shares)
            inside = (share > 0) & (share < 1)
            # Both members of a complex pair cross at once.
            pairs = np.unique(np.c_[first, share.round(9)][inside], axis=0)
            if not (finer := _split(v, probe, pairs[:, 0].astype(int), pairs[:, 1])):
                break
            v = finer
    return v, [_crossing(v, wide, tight, *change) for change in zip(*_changes(v), strict=True)]


def _crossing(
    v: Vertices, wide: Vertices, tight: float, test: int, before: int, after: int
) -> Crossing:
    a, b = v.tests[test, [before, after]]
    z = v.z[:, before] + a / (a - b) * (v.z[:, after] - v.z[:, before])
    own = np.flatnonzero(wide.curve == v.curve[before])
    k = np.searchsorted(wide.s[own], v.s[before])
    around = np.nanmax(np.abs(wide.tests[test, own[max(k - 2, 0) : k + 3]]), initial=0.0)
    # With vertices between the two, the test is zero to rounding at those.
    smooth = after > before + 1 or (
        v.s[after] - v.s[before] <= tight and abs(a - b) < _JUMP * around
    )
    return Crossing(int(test), int(before), int(after), z, bool(smooth))
