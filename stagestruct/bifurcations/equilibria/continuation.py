"""Following curves to their ends with a continuation kernel, on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stagestruct.engine.kernel import Kernel
from stagestruct.equations.equations import Equations
from stagestruct.numerics.arclength import ROWS, End, Terrain, Walker, weights
from stagestruct.numerics.crossings import Crossing, Vertices, crossings

_MOST_STEPS = 40 * ROWS
_TIGHT = 1e-6

# Why a curve that ended so is incomplete.
TROUBLES = {
    End.UNBOUNDED: "biomass grows without bound",
    End.STALLED: "it cannot be followed: a kink, a line of equilibria, or a variable at zero",
    End.TOO_LONG: f"it had not ended after {_MOST_STEPS} steps",
}


class Seed(NamedTuple):
    """A point to follow a curve from. `z` ends with the parameters, and then the memory."""

    z: np.ndarray
    tangent: np.ndarray
    terrain: Terrain
    # The kernel's own arguments for this curve.
    constants: tuple[Any, ...]


@dataclass
class Path:
    seed: Seed
    z: np.ndarray
    # Why it ended at its first and at its last vertex; NOT_YET where that is the seed.
    ends: tuple[End, End]

    def distances(self) -> np.ndarray:
        z = self.z[: len(self.seed.tangent)]
        terrain = self.seed.terrain
        w = weights(z[:, :-1], terrain.floor[:, None], terrain.cap[:, None])
        return np.r_[0, np.cumsum(np.linalg.norm(np.diff(z) * w, axis=0) + 1e-14)]


def _stacked(rows: list[Any]) -> list[np.ndarray]:
    return [np.stack(column, axis=-1) for column in zip(*rows, strict=True)]


class Tracer:
    """`kernel` takes a `Walker`'s arrays, a `Terrain`'s, and a seed's constants."""

    def __init__(self, kernel: Kernel, equations: Equations) -> None:
        self.kernel, self.equations = kernel, equations

    def onward(self, seeds: list[Seed]) -> list[Path]:
        """The curve from each seed, in the direction of its tangent."""
        if not seeds:
            return []
        z, tangent = _stacked([s[:2] for s in seeds])
        fixed = _stacked([(*s.terrain, *s.constants) for s in seeds])
        walker, active = self._fresh(z, tangent), np.arange(len(seeds))
        ends, points = np.full(len(seeds), int(End.TOO_LONG)), [[] for _ in seeds]  # type: ignore[var-annotated]
        for _ in range(_MOST_STEPS // ROWS):
            walker, record = self.kernel(
                self.equations, ROWS, *walker, *(a[..., active] for a in fixed)
            )
            for lane, number in enumerate(active):
                points[number].append(record[np.isfinite(record[:, 0, lane]), :, lane])
            going = walker.end == End.NOT_YET
            ends[active[~going]] = walker.end[~going]
            walker, active = Walker(*(a[..., going] for a in walker)), active[going]
            if not len(active):
                break
        return [
            Path(seed, np.concatenate(rows).T, (End.NOT_YET, End(end)))
            for seed, rows, end in zip(seeds, points, ends, strict=True)
        ]

    def both_ways(self, seeds: list[Seed]) -> list[Path]:
        halves = self.onward([*seeds, *(s._replace(tangent=-s.tangent) for s in seeds)])
        paths = []
        for ahead, back in zip(halves[: len(seeds)], halves[len(seeds) :], strict=True):
            if ahead.ends[1] == End.CLOSED:
                paths.append(Path(ahead.seed, ahead.z, (End.CLOSED, End.CLOSED)))
            else:
                z = np.hstack([back.z[:, :0:-1], ahead.z])
                paths.append(Path(ahead.seed, z, (back.ends[1], ahead.ends[1])))
        return paths

    def crossings(
        self, paths: list[Path], tests: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> tuple[Vertices, list[Crossing]]:
        """The zeros of `tests(z, number of the path)` on all paths, which must not be empty."""
        fixed = _stacked([(*p.seed.terrain, *p.seed.constants) for p in paths])
        size = len(paths[0].seed.tangent)

        def probe(
            v: Vertices, first: np.ndarray, share: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            curve, chord = v.curve[first], v.z[:, first + 1] - v.z[:, first]
            walker = self._fresh(v.z[:, first] + share * chord, chord[:size])
            z = self.kernel(self.equations, 1, *walker, *(a[..., curve] for a in fixed))[1][0]
            values, found = np.full((len(v.tests), len(first)), np.nan), np.isfinite(z[0])
            if found.any():
                values[:, found] = tests(z[:, found], curve[found])
            return z, values

        curve = np.repeat(np.arange(len(paths)), [p.z.shape[1] for p in paths])
        z, s = np.hstack([p.z for p in paths]), np.concatenate([p.distances() for p in paths])
        return crossings(Vertices(curve, s, z, tests(z, curve)), probe, _TIGHT)

    @staticmethod
    def _fresh(z: np.ndarray, tangent: np.ndarray) -> Walker:
        size, count = tangent.shape
        return Walker(z[:size], tangent, np.zeros(count), z[size:], np.zeros(count, int))


def parameter_terrain(low: Any, high: Any) -> tuple[Any, Any]:
    """The floor and cap of a parameter: steps shorten near 0, where thresholds tend to crowd."""
    return 0.01 * (high - low), 0.25 * (high - low)


def stops_in(low: float, high: float, count: int) -> np.ndarray:
    """The bounds and `count` values between: none round, since those often lie on a threshold."""
    shares = np.r_[0.00213, 0.0137, (np.arange(count - 2) + 0.5381966) / (count - 2)]
    return np.r_[low, np.sort(low + (high - low) * shares), high]
