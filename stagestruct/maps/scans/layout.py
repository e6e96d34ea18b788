"""The variables and coordinates of a scan's dataset, in memory or in a store."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Shaped

from stagestruct.arrays import Array, Indices
from stagestruct.ecology.system import System
from stagestruct.maps import datasets
from stagestruct.maps.points import Grid, Points
from stagestruct.maps.scans.frames import Column
from stagestruct.maps.scans.tiles import Slot, TileResult

# Each axis of slots, and the coordinate that names their communities.
SLOT_LABELS = {"equilibrium": "community", "attractor_community": "attractor_community"}
Slots = Mapping[str, Sequence[Slot]]


@dataclass(frozen=True)
class Field:
    """A variable. Its dimensions follow those of the points; the first is an axis of slots."""

    dims: tuple[str, ...]
    # What it holds where there is no result, of its own type.
    fill: np.generic
    attrs: Mapping[str, Any] = field(default_factory=dict)


class Layout:
    def __init__(
        self,
        system: System,
        points: Points,
        columns: Mapping[str, Column],
        settings: Mapping[str, Any],
    ) -> None:
        """`columns` holds the axes of a grid, or the columns of a table."""
        self.system, self.points, self.columns = system, points, columns
        is_grid = isinstance(points, Grid)
        self.dims = tuple(columns) if is_grid else ("point",)
        self.attrs = datasets.attributes(system, "scan", settings)
        self.coords: dict[str, tuple[str, Column, dict[str, str]]] = {
            name: (name if is_grid else "point", values, datasets.unit_of(system, name))
            for name, values in columns.items()
        }
        names: dict[str, Sequence[str]] = {"variable": system.variables}
        self.fields = {
            "biomass": Field(
                ("equilibrium", "variable"), np.float64("nan"), datasets.unit_of(system, "biomass")
            ),
            "stable": Field(("equilibrium",), np.False_),
        }
        if settings["sensitivities"]:
            names["parameter"] = settings["sensitivities"]
            dims = ("equilibrium", "variable", "parameter")
            self.fields["sensitivity"] = Field(dims, np.float64("nan"))
        # The slots that exist whatever is found.
        self.slots: dict[str, list[Slot]] = {"equilibrium": []}
        if settings["attractors"]:
            names["kind"] = datasets.KINDS
            self.fields["attractors"] = Field(("attractor_community", "kind"), np.int16(0))
            self.slots["attractor_community"] = [(2 ** len(system.populations) - 1, 0)]
        # Last, so that no point of a store is resolved before its results are written.
        self.fields["doubt"] = Field((), np.int8(datasets.NOT_RUN), datasets.DOUBT_ATTRIBUTES)
        self.fields["resolved"] = Field((), np.False_)
        self.coords |= {dim: (dim, np.array(text, dtype=str), {}) for dim, text in names.items()}

    def shape(self, name: str, slots: Mapping[str, int]) -> tuple[int, ...]:
        """The shape of a variable at one point, given the length of each axis of slots."""
        dims = self.fields[name].dims
        return tuple(slots[d] if d in slots else len(self.coords[d][1]) for d in dims)

    def bytes_at_a_point(self, slots: int) -> int:
        lengths = dict.fromkeys(self.slots, slots)
        return sum(
            math.prod(self.shape(n, lengths)) * f.fill.itemsize for n, f in self.fields.items()
        )

    def empty(self, name: str, count: int, slots: Slots) -> Shaped[Array, "points ..."]:
        """Room for a variable at so many points."""
        shape = self.shape(name, {axis: len(listed) for axis, listed in slots.items()})
        return np.empty((count, *shape), self.fields[name].fill.dtype)

    def place(
        self,
        name: str,
        solved: TileResult,
        slots: Slots,
        into: Shaped[Array, "points ..."],
        cells: Indices,
    ) -> None:
        """Write a tile's values of a variable into these rows of an array from `empty`."""
        variable = self.fields[name]
        if not variable.dims:
            into[cells] = solved.doubt if name == "doubt" else solved.doubt == 0
            return
        rows, listed = solved.rows[variable.dims[0]], slots[variable.dims[0]]
        position = {slot: k for k, slot in enumerate(listed)}
        slot = np.array([position[s] for s in rows.slots], int)[rows.slot]
        if not into.size:
            return
        empty = np.full((1, *into.shape[1:]), variable.fill)
        _items(into, 1)[cells] = _items(empty, 1)
        _items(into, 2)[cells[rows.point] * len(listed) + slot] = _items(rows.values[name], 1)

    def labels(self, slots: Sequence[Slot]) -> Shaped[Array, " slots"]:
        return datasets.labels(self.system, [community for community, _ in slots])


def _items(array: Shaped[Array, "..."], axes: int) -> Shaped[Array, " items"]:
    """A flat view, with one opaque item for each index of the first axes: NumPy moves it faster."""
    return array.reshape(-1).view(f"V{math.prod(array.shape[axes:]) * array.itemsize}")
