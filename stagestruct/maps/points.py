"""The parameter sets of a map or a scan, their tiles, and their neighbours."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int, UInt

from stagestruct.arrays import Array, Indices, LaneParameters, Parameters, Vector
from stagestruct.ecology.system import System
from stagestruct.states.starvation import Ranges

# Every axis is searched with no guess at this many intervals or more, at most this far apart.
_COARSE_INTERVALS, _LONGEST_STRIDE = 16, 64
_SAMPLES = 9
Pairs = tuple[Indices, Indices]
Region = tuple[slice, ...]


def scrambled(*columns: Int[Array, " rows"]) -> UInt[Array, " rows"]:
    """A 64-bit mark for each row. Sums of marks tell one collection of rows from another."""
    mark = np.full(len(columns[0]), 0x9E3779B97F4A7C15, np.uint64)
    for column in columns:
        mark = (mark ^ column.astype(np.uint64)) * np.uint64(0xBF58476D1CE4E5B9)
        mark ^= mark >> np.uint64(29)
    return mark


@dataclass(frozen=True)
class Midpoints:
    """New points, each between two that are solved, at `weight` of the way from left to right."""

    points: Indices
    left: Indices
    right: Indices
    weight: Float[Array, " rows"]


@dataclass(frozen=True)
class Points:
    """Parameter sets that differ from `base` in the parameters at `positions`."""

    base: Parameters
    positions: tuple[int, ...]
    values: tuple[Vector, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.values[0]),)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def parameters(self, points: Indices | None = None) -> LaneParameters:
        """A column of all parameters for each of these points, by default for all."""
        if points is None:
            p = np.empty((len(self.base), len(self)))
            p[:] = self.base[:, None]
            for position, values in zip(self.positions, self._spread(), strict=True):
                p[position].reshape(self.shape)[:] = values
            return p
        p = np.repeat(self.base[:, None], len(points), axis=1)
        for position, values, at in zip(
            self.positions, self.values, self._places(points), strict=True
        ):
            p[position] = values[at]
        return p

    def marks(self) -> UInt[Array, " points"]:
        """Of a table: numbers that look random, and depend only on each row's values."""
        return scrambled(*(np.ascontiguousarray(v, float).view(np.uint64) for v in self.values))

    def shuffled(self) -> Indices:
        """The points that differ, in an order that does not depend on that of a table's rows."""
        return np.unique(self.marks(), return_index=True)[1]

    def table(self, points: Indices) -> "Points":
        """These points alone, as rows."""
        columns = zip(self.values, self._places(points), strict=True)
        return Points(self.base, self.positions, tuple(values[at] for values, at in columns))

    def ranges(self) -> Ranges:
        ends = np.array([self.base, self.base])
        for position, values in zip(self.positions, self.values, strict=True):
            ends[:, position] = values.min(), values.max()
        return ends

    def samples(self) -> LaneParameters:
        """The parameters of a few points from all over."""
        spread = (np.arange(_SAMPLES)[:, None] + 0.5) * np.sqrt([2, 3, 5, 7, 11, 13]) % 1
        places = [(spread[:, k % 6] * n).astype(int) for k, n in enumerate(self.shape)]
        return self.parameters(np.unique(np.ravel_multi_index(places, self.shape)))

    def tile_shape(self, size: int) -> tuple[int, ...]:
        """The shape, as even as can be, of tiles with at most `size` points."""
        parts = [1] * len(self.shape)

        def sides() -> list[int]:
            return [-(-n // k) for n, k in zip(self.shape, parts, strict=True)]

        while math.prod(sides()) > size:
            longest = int(np.argmax(sides()))
            parts[longest] += max(1, parts[longest] // 16)
        return tuple(sides())

    def regions(self, tile_shape: tuple[int, ...]) -> list[Region]:
        cuts = [
            [slice(k, min(k + side, n)) for k in range(0, n, side)]
            for n, side in zip(self.shape, tile_shape, strict=True)
        ]
        return list(itertools.product(*cuts))

    def tile(self, region: Region) -> "Points":
        return Points(self.base, self.positions, tuple(v[region[0]] for v in self.values))

    def cells(self, region: Region) -> Indices:
        """The numbers that a tile's points have here."""
        indices = np.ix_(*(np.arange(cut.start, cut.stop) for cut in region))
        return np.ravel_multi_index(indices, self.shape).ravel()

    def coarse_share(self) -> float:
        return 1.0

    def coarse(self) -> Indices:
        """The points that are searched with no guess."""
        return np.arange(len(self))

    def levels(self) -> Iterator[tuple[int, list[Midpoints]]]:
        """Each stride in turn, down to 1, with the passes that fill in its points."""
        yield 1, []

    def differing(self, marks: UInt[Array, " points"], stride: int) -> Pairs:
        """The neighbours at this stride whose marks differ, in both orders."""
        from scipy.spatial import KDTree  # Slow to import.

        if len(self) < 2:
            return np.zeros(0, int), np.zeros(0, int)
        # Ranks make neighbours independent of units, and of linear or logarithmic sampling.
        ranks = np.transpose([np.searchsorted(np.sort(v), v) for v in self.values])
        near = KDTree(ranks).query(ranks, k=min(4, len(self)), eps=1.0)[1]
        a, b = np.arange(len(self)).repeat(near.shape[1]), near.ravel()
        differ = marks[a] != marks[b]
        return np.r_[a[differ], b[differ]], np.r_[b[differ], a[differ]]

    def _places(self, points: Indices) -> tuple[Indices, ...]:
        return (points,) * len(self.values)

    def _spread(self) -> tuple[Float[Array, "..."], ...]:
        """The values, as arrays that broadcast to the shape of the points."""
        return self.values


@dataclass(frozen=True)
class Grid(Points):
    """Every combination of the values. It is filled by halving, one axis at a time."""

    strides: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.values))

    def tile(self, region: Region) -> "Grid":
        values = tuple(v[cut] for v, cut in zip(self.values, region, strict=True))
        return Grid(self.base, self.positions, values, self.strides)

    def shuffled(self) -> Indices:
        """Of a large grid, only some."""
        return np.random.default_rng(0).choice(len(self), min(len(self), 2**16), replace=False)

    def coarse_share(self) -> float:
        return math.prod(map(len, self._known(max(self.strides)))) / len(self)

    def coarse(self) -> Indices:
        return self._flat(self._known(max(self.strides))).ravel()

    def levels(self) -> Iterator[tuple[int, list[Midpoints]]]:
        stride = max(self.strides)
        yield stride, []
        while stride > 1:
            known, passes = self._known(stride), []
            stride //= 2
            for axis, finer in enumerate(self._known(stride)):
                new = np.setdiff1d(finer, known[axis])
                if len(new):
                    passes.append(self._pass(known, axis, new))
                known[axis] = finer
            yield stride, passes

    def differing(self, marks: UInt[Array, " points"], stride: int) -> Pairs:
        known, here = self._known(stride), marks.reshape(self.shape)
        a, b = list[Indices](), list[Indices]()
        here = here if stride == 1 else here[np.ix_(*known)]
        for axis in range(here.ndim):
            after, before = ((slice(None),) * axis + (cut,) for cut in np.s_[1:, :-1])
            differ = here[after] != here[before]
            places = np.unravel_index(np.flatnonzero(differ), differ.shape)
            for points, cut in ((a, after), (b, before)):
                own = [k[cut[-1]] if n == axis else k for n, k in enumerate(known)]
                points.append(np.ravel_multi_index(tuple(map(np.take, own, places)), self.shape))
        return np.concatenate(a + b), np.concatenate(b + a)

    def _pass(self, known: list[Indices], axis: int, new: Indices) -> Midpoints:
        after = np.searchsorted(known[axis], new)
        left, right, values = known[axis][after - 1], known[axis][after], self.values[axis]
        points = [self._flat([*known[:axis], i, *known[axis + 1 :]]) for i in (new, left, right)]
        weight = (values[new] - values[left]) / (values[right] - values[left])
        weight = weight.reshape([-1 if k == axis else 1 for k in range(len(known))])
        return Midpoints(*(a.ravel() for a in (*points, np.broadcast_to(weight, points[0].shape))))

    def _known(self, stride: int) -> list[Indices]:
        steps = [min(stride, own) for own in self.strides]
        return [
            np.union1d(np.arange(0, n, k), n - 1) for n, k in zip(self.shape, steps, strict=True)
        ]

    def _flat(self, indices: list[Indices]) -> Int[Array, "..."]:
        return np.asarray(np.ravel_multi_index(np.ix_(*indices), self.shape))

    def _places(self, points: Indices) -> tuple[Indices, ...]:
        return np.unravel_index(points, self.shape)

    def _spread(self) -> tuple[Float[Array, "..."], ...]:
        return np.ix_(*self.values)


def read_grid(system: System, axes: Any) -> Grid:
    if not isinstance(axes, Mapping) or not axes:
        raise TypeError(
            "the axes must be a dict of parameters and their values, as in {'q': [0, 1]}."
        )
    positions = tuple(map(system.position, axes))
    values = tuple(_read_axis(name, given) for name, given in axes.items())
    # Coefficients can mix parameters, so they are checked at combinations too, on a thinned grid.
    most = max(2, int(1e6 ** (1 / len(values))))
    thinned = [v[np.unique(np.linspace(0, len(v) - 1, most).astype(int))] for v in values]
    for name, axis in zip(axes, values, strict=True):
        system.check({name: axis}, alone=True)
    system.check(dict(zip(axes, np.ix_(*thinned), strict=True)))
    intervals = [max(1, (len(v) - 1) // _COARSE_INTERVALS) for v in values]
    strides = tuple(min(1 << n.bit_length() - 1, _LONGEST_STRIDE) for n in intervals)
    return Grid(system.p, positions, values, strides)


def _read_axis(name: str, given: Any) -> Vector:
    if isinstance(given, tuple) and len(given) == 2:
        raise TypeError(
            f"the axis {name} takes its values, not a range: give np.linspace({given[0]}, "
            f"{given[1]}, 129), or a list for just those two."
        )
    values = np.asarray(given)
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise TypeError(f"the axis {name} must be a list of numbers, as np.linspace(0, 1, 129) is.")
    if not len(values):
        raise ValueError(f"the axis {name} is empty.")
    if len(wrong := np.flatnonzero(np.diff(values.astype(float)) <= 0)):
        before, after = values[wrong[0] : wrong[0] + 2]
        raise ValueError(f"the values of {name} must rise, but {after:g} follows {before:g}.")
    return values.astype(float)
