"""What the datasets of maps and scans have in common."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Int, Shaped

from stagestruct.arrays import Array, Indices, LaneInts, LaneMask
from stagestruct.ecology.system import System
from stagestruct.engine import allowance, paths
from stagestruct.equations.names import label
from stagestruct.states import communities
from stagestruct.states.failure import DOUBTS, warn

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
KINDS = ("equilibrium", "oscillation")
RESERVED = frozenset(
    "attractors biomass code community doubt equilibrium kind legend parameter point regime "
    "resolved sensitivity stable variable attractor_community".split()
)


def require_free(names: Iterable[str]) -> None:
    for name in names:
        if name in RESERVED or "/" in name:
            raise ValueError(
                f"the result cannot have an axis or column called {name!r}: rename it."
            )


def require_memory(points: int, each: float, way_out: str) -> None:
    """Refuse at once a result that would not fit, at `each` bytes a point."""
    memory = allowance.memory()
    if points * each > memory:
        raise ValueError(
            f"{points:,} parameter sets need about {points * each / 1e9:,.0f} GB, and this process "
            f"may use {memory / 1e9:.3g} GB: the limit is about {int(memory / each):,} sets. "
            f"{way_out}"
        )


def default_tile_size(points: int, roots_per_point: float, variables: int) -> int:
    """Large enough to spread overheads, small enough to fill all workers and stay in memory."""
    most = int(2**21 / max(roots_per_point * variables, 32))
    # A GPU's batches are wider, and a tile must fill them.
    most, least = (4 * most, 4096) if paths.has_accelerator() else (most, 256)
    return max(16, min(most, max(points // 8, least)))


def attributes(system: System, what: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Mappings are JSON text, which every file format can hold."""
    return {
        "stagestruct": what,
        "format_version": FORMAT_VERSION,
        "stagestruct_version": version("stagestruct"),
        "jax_version": jax.__version__,
        "model": system.equations.fingerprint,
        "parameters": json.dumps(system.plain_params),
        "populations": json.dumps(system.populations),
        "units": json.dumps(system.units),
        "settings": json.dumps(settings),
    } | ({"period": seasons.period} if (seasons := system.equations.seasons) else {})


def unit_of(system: System, name: str) -> dict[str, str]:
    """`unit` is the user's text. `units` is for other readers, such as R's ncdf4."""
    if not (unit := system.units.get(name)):
        return {} if unit is None else {"unit": unit}
    # xarray would read numbers back as dates or time spans, but not for a unit in the singular.
    if "since" in unit:
        return {"unit": unit}
    return {"unit": unit, "units": re.sub(r"^(day|hour|minute|\w*second)s$", r"\1", unit)}


def ordered(found: Iterable[int]) -> list[int]:
    return sorted(set(map(int, found)), key=communities.order)


def labels(system: System, found: Iterable[int]) -> Shaped[Array, " communities"]:
    return np.array([label(communities.names(system, c)) for c in found], dtype=str)


def count_attractors(
    size: int, point: Indices, community: LaneInts, oscillates: LaneMask
) -> tuple[Int[Array, " communities"], Int[Array, "points communities kinds"]]:
    """The communities found, and the count of each kind of their attractors."""
    found = np.unique(community)
    counts = np.zeros((size, len(found), len(KINDS)), np.int16)
    np.add.at(
        counts, (point, np.searchsorted(found, community), oscillates.astype(int)), np.int16(1)
    )
    return found, counts


# The doubts that only scans have. Stored files hold these numbers.
NO_DERIVATIVE, NOT_RUN = 32, 33
_MEANINGS = {int(code): text for code, text in DOUBTS.items()} | {
    NO_DERIVATIVE: "an equilibrium has no sensitivity, as on a threshold",
    NOT_RUN: "the scan has not got this far",
}
DOUBT_ATTRIBUTES = {"meanings": json.dumps(_MEANINGS)}


def _pieces(doubt: "xr.DataArray") -> Iterator[Int[Array, " points"]]:
    """The values in order. A stored array is read in pieces."""
    step = max(1, 2**22 * len(doubt) // doubt.size)
    return (np.asarray(doubt[k : k + step]).ravel() for k in range(0, len(doubt), step))


def count_doubts(doubt: "xr.DataArray") -> Int[Array, " doubts"]:
    """The number of parameter sets with each doubt."""
    return np.sum([np.bincount(piece, minlength=NOT_RUN + 1) for piece in _pieces(doubt)], axis=0)


def _first_place(doubt: "xr.DataArray") -> str:
    """The coordinates of the first parameter set that has a doubt."""
    before = 0
    for piece in _pieces(doubt):
        if piece.any():
            break
        before += len(piece)
    index = np.unravel_index(before + np.flatnonzero(piece)[0], doubt.shape)
    place = dict(zip(doubt.dims, map(int, index), strict=True))
    place |= {name: value.item() for name, value in doubt[index].coords.items()}
    return ", ".join(
        f"{n}={v:.8g}" if isinstance(v, float) else f"{n}={v}" for n, v in place.items()
    )


def warn_of(counts: Int[Array, " doubts"], doubt: "xr.DataArray | None" = None) -> None:
    """`counts` holds the number of parameter sets with each doubt; `doubt` is the result's."""
    if total := counts[1:].sum():
        reasons = "; ".join(f"{n:,} where {_MEANINGS[k]}" for k, n in enumerate(counts) if k and n)
        first = "" if doubt is None else f" The first is at {_first_place(doubt)}."
        warn(f"{total:,} of {counts.sum():,} parameter sets are unresolved: {reasons}.{first}")
