"""The equilibria that runs have come to."""

import numpy as np

from stagestruct.arrays import Indices, LaneCoordinates, LaneDynamicMasks, LaneMask
from stagestruct.states.attractors.rarity import RARE
from stagestruct.states.equilibria.newton import OPEN, STABLE
from stagestruct.states.equilibria.roots import Roots, Table
from stagestruct.states.log_coordinates import ABSENT, Chart

# A stable equilibrium has captured a run this close to it, in logarithms.
CAPTURE = 2e-3


class Sinks:
    def __init__(self, chart: Chart, roots: Roots) -> None:
        self.chart, self.roots, self.u = chart, roots, chart.encode(roots.x)
        self.resident = (self.u > ABSENT)[chart.head]
        self._stable = np.flatnonzero(roots.has(STABLE))

    def capturing(
        self, point: Indices, u: LaneCoordinates, usual: LaneCoordinates, alive: LaneDynamicMasks,
        stopped: LaneMask, has_collapsed: LaneMask,
    ) -> tuple[Indices, Indices]:  # fmt: skip
        """The runs that have been captured, and the rows of their roots."""
        rows, run = Table(self.roots.point[self._stable]).rows_at(point)
        rows = self._stable[rows]
        if len(own := np.flatnonzero(stopped)):
            more, place = self._sheltered(point[own], alive[:, own], has_collapsed[own])
            rows, run = np.r_[rows, more], np.r_[run, own[place]]
            order = np.lexsort((rows, run))
            rows, run = rows[order], run[order]
        gone = (~self.chart.is_log[:, None] | (u < usual - RARE)).take(run, 1)
        close = np.abs(u.take(run, 1) - self.u.take(rows, 1)) < CAPTURE
        near = np.where(self.resident.take(rows, 1), close, gone).all(0)
        return run[near], rows[near]

    def _sheltered(
        self, point: Indices, alive: LaneDynamicMasks, has_collapsed: LaneMask
    ) -> tuple[Indices, Indices]:
        """Populations that a run lacks cannot invade, so more equilibria can capture it."""
        rows, run = self.roots.rows_at(point)
        invaders = self.roots.invaders[rows]
        sheltered = (invaders != 0) | (self.roots.has(OPEN)[rows] & has_collapsed[run])
        sheltered &= invaders & self.chart.members(alive)[run] == 0
        return rows[sheltered], run[sheltered]
