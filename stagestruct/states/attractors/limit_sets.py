"""Where runs end, and which of their ends are the same."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from stagestruct.states.equilibria.roots import Table


class Fate(IntEnum):
    UNRESOLVED = 0
    EQUILIBRIUM = 1
    CYCLE = 2
    IRREGULAR = 3


@dataclass(frozen=True)
class Fates(Table):
    """Where each run ended. Ranges and means are of the chart's coordinates."""

    fate: np.ndarray
    # The row of the capturing equilibrium, or the `Doubt` of an unresolved run.
    detail: np.ndarray
    community: np.ndarray
    u: np.ndarray
    core: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    period: np.ndarray

    @classmethod
    def pending(cls, point: np.ndarray, u: np.ndarray) -> "Fates":
        count = len(point)
        fate, detail, community = np.zeros((3, count), int)
        low, high, mean = np.zeros((3, *u.shape))
        return cls(
            point,
            fate,
            detail,
            community,
            u.copy(),
            np.ones(u.shape, bool),
            low,
            high,
            mean,
            np.zeros(count),
        )


def yardstick(swings: np.ndarray, core: np.ndarray) -> np.ndarray:
    """What a difference in each coordinate is measured against: its swing, unless that is tiny."""
    return np.maximum(swings, 0.2 * np.where(core, swings, 0).max(0).clip(max=3.0)) + 1e-300


def alike(a: Fates, b: Fates, rough: bool = False) -> np.ndarray:
    """Whether two oscillations, row by row, are one. `rough` goes by range and mean alone."""
    both = a.core & b.core
    span = yardstick(np.maximum(a.high - a.low, b.high - b.low), both)

    def gap(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.where(both, np.abs(x - y) / span, 0.0).max(0)

    means, highs, lows = gap(a.mean, b.mean), gap(a.high, b.high), gap(a.low, b.low)
    cycles = (a.fate != Fate.IRREGULAR) & (b.fate != Fate.IRREGULAR)
    same_cycle = (means < 0.04) & (highs < 0.06) & (lows < 0.06)
    # A cycle that attracts weakly is placed less well, and may be closed after several turns.
    short, long = np.minimum(a.period, b.period), np.maximum(a.period, b.period)
    turns = long / np.where(short > 0, short, np.inf)
    in_step = (short > 0) & (np.abs(turns - turns.round()) < 0.01 * turns)
    same_cycle |= (in_step | rough) & (means < 0.1) & (highs < 0.2) & (lows < 0.2)
    # An irregular run's extremes are rough. It may also be on its way to a cycle that lies within.
    overlap = np.minimum(a.high, b.high) - np.maximum(a.low, b.low)
    same_band = (means < 0.3) & (np.where(both, overlap / span - 0.4, 0.0).sum(0) > 0)
    return (a.community == b.community) & np.where(cycles, same_cycle, same_band)


def representatives(fates: Fates, rows: np.ndarray, rough: bool = False) -> np.ndarray:
    """For each of these rows, the first of them at the same point that is like it."""
    chosen = np.empty(len(rows), int)
    left = np.argsort(fates.point[rows], kind="stable")
    while len(left):
        first = np.flatnonzero(np.diff(fates.point[rows[left]], prepend=-1))
        leader = rows[left[first]].repeat(np.diff(first, append=len(left)))
        same = alike(fates[rows[left]], fates[leader], rough) | (rows[left] == leader)
        chosen[left[same]] = leader[same]
        left = left[~same]
    return chosen


def distinct_oscillations(fates: Fates, rough: bool = False) -> np.ndarray:
    """The rows of the different oscillations, by point. Cycles, then earlier rows, are kept."""
    rows = np.flatnonzero(fates.fate >= Fate.CYCLE)
    rows = rows[np.lexsort((fates.fate[rows], fates.point[rows]))]
    return rows[representatives(fates, rows, rough) == rows]
