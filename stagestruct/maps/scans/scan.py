"""Every equilibrium at each of many parameter sets."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stagestruct.ecology.limits import require_whole
from stagestruct.ecology.model import Model, system_of
from stagestruct.ecology.system import System
from stagestruct.engine import paths
from stagestruct.engine.progress import advance, shows_progress, stage
from stagestruct.equations.names import require_distinct
from stagestruct.maps import datasets
from stagestruct.maps.equilibria import lesson_of, prepared_search
from stagestruct.maps.oscillations import STARTS
from stagestruct.maps.points import Grid, Points, Region, read_grid
from stagestruct.maps.scans.frames import Column, read_frame
from stagestruct.maps.scans.layout import SLOT_LABELS, Layout
from stagestruct.maps.scans.store import Store, read_store
from stagestruct.maps.scans.tiles import Job, TileResult, in_order
from stagestruct.maps.workers import Workers
from stagestruct.states.failure import require_constant

if TYPE_CHECKING:
    import xarray as xr

# A tile should take seconds, since an interruption loses it. These are the most points that are
# searched for oscillations in one, and the most communities that are searched with no guess.
_SIMULATED_IN_A_TILE, _SEARCHED_IN_A_TILE = 1024, 2**16
# Their runs fill its widest batch until the few that oscillate are left.
_SIMULATED_ON_A_GPU = 8192
_WAY_OUT = "Pass store='scan.zarr', which writes the result to disk as it goes."


@shows_progress
def scan(
    model: Model,
    points: Mapping[str, Any] | pd.DataFrame,
    sensitivities: str | Iterable[str] = (),
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    *,
    attractors: bool = False,
    progress: bool | None = None,
    threads: int | None = None,
    tile_size: int | None = None,
) -> "xr.Dataset":
    """Every equilibrium and its stability at each of many parameter sets, with no starting guess.

    Args:
        model: The model. Parameters that are not scanned keep its values.
        points: Rising values for each axis of a grid, as in `{"R_max": xs, "q_C": qs}`; or a
            DataFrame with a row for each parameter set. Its other columns are kept as labels.
        sensitivities: Parameters to differentiate each equilibrium by.
        store: A Zarr folder to write to, tile by tile. The same call finishes an interrupted
            scan. The result is then read from the folder as it is used.
        client: A `dask.distributed` client, to run the tiles on a cluster.
        attractors: Also count each set's attractors, oscillations too, as `regime_map` does.
        progress: Show progress. By default after a second, on a terminal and in a notebook.
        threads: By default one for each core or device.
        tile_size: The most points in one task. A store keeps the tiles that it began with.

    Returns:
        `biomass`, `stable` and `sensitivity` along the axis `equilibrium`, whose slots `community`
        labels; an empty slot holds NaN. Where a solve or a check failed, or a sensitivity is not
        defined, `resolved` is false and `doubt` says why.
    """
    system = system_of(model, "scan")
    names = system.expanded(sensitivities)
    if not attractors:
        require_constant(system, "scan(..., attractors=True), or regime_map")
    if names:
        require_constant(system, "scan without sensitivities, or sensitivity on one cycle")
    positions = tuple(map(system.position, names))
    require_distinct("sensitivity", names)
    if tile_size is not None:
        require_whole("tile_size", tile_size, 1)
    settings = {"sensitivities": names, "attractors": bool(attractors)}
    layout = Layout(system, *_read_points(system, points), settings)
    if store is None:
        datasets.require_memory(len(layout.points), layout.bytes_at_a_point(1), _WAY_OUT)

    def plan() -> tuple[Job, tuple[int, ...], int]:
        search, roots = prepared_search(system, layout.points, attractors and client is None)
        numbers = len(system.variables) * max(1, (1 + len(names)) // 4)
        size = datasets.default_tile_size(len(layout.points), roots, numbers)
        has_gpu = paths.has_accelerator()
        # A grid has neighbours, but a GPU does without them.
        has_use = not isinstance(layout.points, Grid) or client is not None or has_gpu
        lesson = lesson_of(search, layout.points) if has_use else None
        coarse = max(16, _SEARCHED_IN_A_TILE * (4 if lesson else 1) // len(search.communities))
        if attractors:
            coarse = min(coarse, _SIMULATED_ON_A_GPU if has_gpu else _SIMULATED_IN_A_TILE)
        size = min(size, int(coarse / layout.points.coarse_share()))
        job = Job(search, positions, STARTS if attractors else None, lesson)
        return job, layout.points.tile_shape(tile_size or size), int(np.ceil(roots))

    with Workers(threads, client) as workers:
        if store is None:
            result = _in_memory(layout, *plan(), workers)
        else:
            result = _stored(Store(store, layout), plan, workers)
    datasets.warn_of(datasets.count_doubts(result.doubt), result.doubt)
    return result


def _read_points(system: System, points: Any) -> tuple[Points, dict[str, Column]]:
    if isinstance(points, pd.DataFrame):
        return read_frame(system, points)
    if not isinstance(points, Mapping):
        raise TypeError(
            "points must be a dict of axes, as in {'q': [0, 1]}, or a DataFrame with a row for "
            f"each parameter set; got {type(points).__name__}."
        )
    grid = read_grid(system, points)
    datasets.require_free(points)
    return grid, dict(zip(points, grid.values, strict=True))


def _solve_tiles(
    job: Job, points: Points, regions: Mapping[int, Region], workers: Workers
) -> Iterator[tuple[int, TileResult]]:
    numbers = list(regions)
    left = sum(math.prod(cut.stop - cut.start for cut in region) for region in regions.values())
    # As its start, tiles of an earlier run do not flatter the time remaining.
    stage("scan", len(points), "sets", done=len(points) - left)
    for k, solved in workers.each(job, map(points.tile, regions.values())):
        yield numbers[k], solved
        advance(len(solved.doubt))


def _in_memory(
    layout: Layout, job: Job, tile_shape: tuple[int, ...], roots: int, workers: Workers
) -> "xr.Dataset":
    import xarray as xr  # Slow to import.

    points = layout.points
    # The tiles and the dataset are both held for a moment.
    datasets.require_memory(len(points), 2 * layout.bytes_at_a_point(roots), _WAY_OUT)
    regions = dict(enumerate(points.regions(tile_shape)))
    solved_tiles = dict(_solve_tiles(job, points, regions, workers))
    slots = {
        axis: in_order([*always, *(s for t in solved_tiles.values() for s in t.rows[axis].slots)])
        for axis, always in layout.slots.items()
    }
    each = layout.bytes_at_a_point(len(slots["equilibrium"]))
    datasets.require_memory(len(points), each, _WAY_OUT)
    arrays = {name: layout.empty(name, len(points), slots) for name in layout.fields}

    def place(number: int) -> None:
        solved, cells = solved_tiles.pop(number), points.cells(regions[number])
        for name, array in arrays.items():
            layout.place(name, solved, slots, array, cells)

    with Workers(workers.local_count) as local:
        local.all(place, regions)
    variables = {
        name: ((*layout.dims, *f.dims), a.reshape(*points.shape, *a.shape[1:]), dict(f.attrs))
        for (name, f), a in zip(layout.fields.items(), arrays.values(), strict=True)
    }
    # Copies, so that the result does not change with the user's table.
    coords = {name: (dim, v.copy(), attrs) for name, (dim, v, attrs) in layout.coords.items()}
    coords |= {SLOT_LABELS[axis]: (axis, layout.labels(s), {}) for axis, s in slots.items()}
    return xr.Dataset(variables, coords, layout.attrs)


def _stored(
    store: Store, plan: Callable[[], tuple[Job, tuple[int, ...], int]], workers: Workers
) -> "xr.Dataset":
    if not store.is_finished():
        job, tile_shape, roots = plan()
        with store.writing(tile_shape, roots):
            missing, points = store.missing(), store.layout.points
            with closing(_solve_tiles(job, points, missing, workers)) as solved_tiles:  # type: ignore[type-var]
                for number, solved in solved_tiles:
                    store.write(number, missing[number], solved)
    return read_store(store.path)
