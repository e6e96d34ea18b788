"""Every curve of thresholds in a plane of two parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stagestruct.bifurcations.boundary import Boundary, SpecialPoint, named
from stagestruct.bifurcations.cycles.boundaries import cycle_boundaries
from stagestruct.bifurcations.equilibria.continuation import TROUBLES, Path, Seed, stops_in
from stagestruct.bifurcations.equilibria.diagram import Atlas
from stagestruct.bifurcations.equilibria.eigenvalues import UNDEFINED, undefined_ends
from stagestruct.bifurcations.equilibria.two_parameters import Plane, setting_on
from stagestruct.bifurcations.gaps import Gap, warn_of
from stagestruct.bifurcations.ranges import read_plane
from stagestruct.bifurcations.threshold import kind_of
from stagestruct.ecology.limits import require_whole
from stagestruct.ecology.model import Model, require_model
from stagestruct.ecology.tabular import Results, Tabular, numbered
from stagestruct.equations.names import Values
from stagestruct.numerics.arclength import End


@dataclass(frozen=True, repr=False, eq=False)
class Boundaries(Tabular):
    """The thresholds in a plane.

    Attributes:
        model: The model.
        ranges: The least and greatest value of each of the two parameters.
        curves: Each curve of thresholds.
        points: The points of codimension two.
        unresolved: Each place where a curve could not be followed, with the reason.
    """

    model: Model
    ranges: Mapping[str, tuple[float, float]]
    curves: list[Boundary]
    points: Results[SpecialPoint]
    unresolved: list[Gap]

    def to_frame(self) -> pd.DataFrame:
        """A row for each vertex of each curve."""
        return numbered("curve", self.curves)

    def _table(self) -> pd.DataFrame:
        def row(description: str, item: Any) -> dict[str, Any]:
            spans = {
                n: sorted({f"{f(item[n]):.6g}" for f in (np.min, np.max)}, key=float)
                for n in self.ranges
            }
            return {"": description, "stable": np.any(item.stable)} | {
                n: " to ".join(s) for n, s in spans.items()
            }

        rows = [row(curve.description, curve) for curve in self.curves]
        return pd.DataFrame(rows + [row(f"{p.kind} point", p) for p in self.points])

    def _title(self) -> str:
        return "\n".join(["Boundaries", *(f"Unresolved: {gap}" for gap in self.unresolved)])


class _Network:
    """The curves through the thresholds on a lattice of lines, each followed once."""

    def __init__(
        self, model: Model, ranges: Mapping[str, tuple[float, float]], slices: int
    ) -> None:
        self.model, self.names = model, list(ranges)
        stops = np.array([stops_in(*ranges[name], slices) for name in self.names])
        self.gaps: list[Gap] = []
        self.atlases: list[Atlas] = []
        for along, across, values in zip(self.names, self.names[::-1], stops[::-1], strict=True):
            # The edges are left out: at a rate of 0, say, whole branches are degenerate.
            for value in values[1:-1]:
                fixed = model._with(
                    np.where(np.array(list(model.params)) == across, value, model._vector)
                )
                self.atlases.append(Atlas(fixed, along, *ranges[along], slices))
                for gap in self.atlases[-1].gaps:
                    self._gap({across: float(value)} | gap.place, gap.community, gap.reason)
        scale = np.median([100 * atlas.branching.floor for atlas in self.atlases], axis=0)
        self.plane = Plane(model, self.names, stops, scale)
        self.paths: list[Path] = []
        seeds = [self.plane.seed(t) for atlas in self.atlases for t in atlas.thresholds]
        # Those nearest to the middle first, where curves are best conditioned.
        middle, span = stops[:, [0, -1]].mean(1), np.ptp(stops, axis=1)
        seeds.sort(key=lambda s: np.abs((s.z[self.plane.place] - middle) / span).max())
        while seeds:
            chosen = list({_family(seed): seed for seed in seeds[::-1]}.values())
            seeds = [seed for seed in seeds if not any(seed is c for c in chosen)]
            for path in self.plane.tracer.both_ways(chosen):
                self._keep(path)
                seeds = [seed for seed in seeds if not self._passes(path, seed, seed.z[:, None])[0]]

    def _passes(self, path: Path, seed: Seed, z: np.ndarray) -> np.ndarray:
        """Whether a path has a vertex at each of these points of the seed's curve."""
        if _family(path.seed) != _family(seed):
            return np.zeros(z.shape[1], bool)
        # Without the critical vector, whose sign and phase are free.
        rows = np.r_[: self.plane.size, 2 * self.plane.size : 2 * self.plane.size + 3]
        z, floor = z[rows, :, None], seed.terrain.floor[rows, None, None]
        return (np.abs(path.z[rows, None] - z) < 1e-5 * (np.abs(z) + floor)).all(0).any(1)

    def _keep(self, path: Path) -> None:
        plane, seed = self.plane, path.seed
        place, span = path.z[plane.place], np.ptp(plane.stops, axis=1)[:, None, None]
        marks = path.z[
            :, (np.abs(place[..., None] - plane.stops[:, None]) < 1e-11 * span).any((0, 2))
        ]
        if any(self._passes(other, seed, marks).sum() > marks.shape[1] / 2 for other in self.paths):
            return
        ends = (place if place.size else seed.z[plane.place, None])[:, [0, -1]].T
        for end, at in zip(path.ends, ends, strict=True):
            at_edge = (np.abs(at[:, None] - plane.stops[:, [0, -1]]) < 1e-4 * span[..., 0]).any()
            if end in TROUBLES and not (at_edge and end == End.STALLED):
                self._gap(
                    dict(zip(self.names, at.tolist(), strict=True)),
                    self._community(path),
                    TROUBLES[end],
                )
        if path.z.shape[1] > 1:
            self.paths.append(path)

    def _community(self, path: Path) -> tuple[str, ...]:
        return self.model._community(path.seed.terrain.watched[:-1])

    def _gap(self, place: dict[str, float], community: tuple[str, ...] | None, reason: str) -> None:
        # One trouble usually meets many lines.
        if not any((gap.community, gap.reason) == (community, reason) for gap in self.gaps):
            self.gaps.append(Gap(place, community, reason))

    def _named(self, z: np.ndarray) -> Values:
        biomass = self.model._totals @ self.plane.states(z.reshape(len(z), -1))[0]
        values = [*z[self.plane.place], *biomass.reshape(-1, *z.shape[1:])]
        return named(self.model, self.names, values)

    def results(self) -> tuple[list[Boundary], list[SpecialPoint]]:
        if not self.paths:
            return [], []
        plane = self.plane
        v, stable, special = plane.examine(self.paths)
        for k in undefined_ends(v, -2):
            place = dict(zip(self.names, v.z[plane.place, k].tolist(), strict=True))
            self._gap(place, self._community(self.paths[v.curve[k]]), UNDEFINED)
        curves = []
        for number, path in enumerate(self.paths):
            own, (kind, invader) = v.curve == number, kind_of(self.model, setting_on(path))
            curves.append(
                Boundary(
                    kind, self._community(path), invader, stable[own], self._named(v.z[:, own])
                )
            )
        points: list[SpecialPoint] = []
        span = np.ptp(plane.stops, axis=1)
        for kind, number, z, meets in special:
            point = SpecialPoint(kind, curves[number].community, meets, self._named(z))
            # A point where two curves meet is found on both.
            twins = [p for p in points if (p.kind, p.community) == (kind, point.community)]
            if not any(
                np.allclose([p[n] for n in self.names], z[plane.place], 0, 1e-6 * span)
                for p in twins
            ):
                points.append(point)
        curves.sort(key=lambda c: (len(c.community), c.description))
        return curves, sorted(points, key=lambda p: (p.kind, p[self.names[0]]))


def _family(seed: Seed) -> bytes:
    return b"".join(np.asarray(mask).tobytes() for mask in seed.constants[2:])


def boundaries(
    model: Model,
    ranges: Mapping[str, tuple[float, float]],
    cycles: bool = False,
    *,
    slices: int = 12,
) -> Boundaries:
    """All curves of thresholds in a plane, and their points of codimension two, with no guess.

    Args:
        model: The model.
        ranges: `(low, high)` for each of two parameters.
        cycles: Add the thresholds of cycles that a stable state meets.
        slices: Thresholds are sought along so many lines in each direction, and followed from
            there. A curve is found if it crosses one of them.
    """
    require_model(model, "boundaries")
    spans = read_plane(model, ranges)
    network = _Network(model, spans, require_whole("slices", slices, 3))
    curves, points = network.results()
    gaps = network.gaps
    if cycles:
        more, troubles = cycle_boundaries(model, spans, network.atlases, curves)
        curves, gaps = curves + more, gaps + troubles
    warn_of("boundaries", gaps)
    return Boundaries(model, spans, curves, Results("Points of codimension two", points), gaps)
