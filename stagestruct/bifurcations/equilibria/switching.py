"""Leaving a branch point along its other branches."""

import numpy as np

from stagestruct.arrays import LaneFloats, Vector
from stagestruct.bifurcations.equilibria.branch_points import BranchPoint, crossing_directions
from stagestruct.bifurcations.equilibria.branches import BranchContinuation
from stagestruct.bifurcations.equilibria.continuation import Curve, Seed
from stagestruct.bifurcations.line import Line
from stagestruct.numerics.arclength import End, weights
from stagestruct.states import communities

# In relative distance: the first step from the point, and how far a chord may lie from its curve.
_FIRST_STEP, _SAG = 1e-3, 4e-3


def leaving_seeds(
    follower: BranchContinuation, line: Line, found: BranchPoint, along: Vector
) -> list[Seed]:
    """On both sides of the branch whose direction is `along`."""
    community, z = int(communities.as_bits(found.mask)), np.append(found.x, found.value)
    domain = follower.seed(line, community, found.x, found.value).domain
    w = weights(z, domain.floor, domain.cap)
    basis = np.linalg.qr((crossing_directions(found) * w).T)[0]
    across = basis @ np.linalg.svd((along * w @ basis)[None])[2][1:].T
    directions = [sign * d / w for d in across.T for sign in (1, -1)]
    starts = [z + _FIRST_STEP * d for d in directions]
    return [
        follower.seed(line, community, y[:-1], y[-1], d)
        for y, d in zip(starts, directions, strict=True)
    ]


def _distances(curve: Curve, point: Vector) -> LaneFloats:
    """From a point to each chord of a curve."""
    domain = curve.seed.domain
    z = (curve.z[: len(point)] - point[:, None]) * weights(point, domain.floor, domain.cap)[:, None]
    chords = np.diff(z)
    share = np.clip(-(z[:, :-1] * chords).sum(0) / ((chords**2).sum(0) + 1e-300), 0, 1)
    return np.linalg.norm(z[:, :-1] + share * chords, axis=0)


def until_any(curve: Curve, points: list[Vector]) -> Curve:
    """The curve up to where it first reaches one of the points. It may then be closed."""
    if curve.z.shape[1] < 2:
        return curve
    near = np.any([_distances(curve, point) < _SAG for point in points], 0)
    arrivals = np.flatnonzero(near[1:] & ~near[:-1])
    if not len(arrivals):
        return curve
    return Curve(curve.seed, curve.z[:, : arrivals[0] + 2], (End.NOT_YET, End.CLOSED))


def lies_on(curve: Curve, other: Curve) -> bool:
    """Whether the middle of a curve does."""
    way = curve.distances()
    middle = curve.z[: len(curve.seed.tangent), np.abs(way - way[-1] / 2).argmin()]
    return bool(_distances(other, middle).min() < _SAG)
