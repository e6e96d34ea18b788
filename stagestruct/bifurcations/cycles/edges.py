"""Following the edge of an oscillation through a plane by runs, where no equation defines it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from stagestruct.bifurcations.cycles.branch_switching import from_cycle
from stagestruct.bifurcations.cycles.branches import CycleBranching, Ending
from stagestruct.bifurcations.cycles.crises import Sighting, Tracker
from stagestruct.bifurcations.cycles.defining_systems import DOUBLING, TORUS
from stagestruct.bifurcations.cycles.two_parameters import CycleSeed, Square, stride
from stagestruct.states.attractors.limit_sets import Fate, Fates
from stagestruct.states.cycles.cycle import guess_through, run_one, solve_cycle
from stagestruct.states.equilibria.search import Search

# Steps along an edge, and the width of a bracket across it, in the unit square.
_LONGEST_STEP, _SHORTEST_STEP, _BRACKET = 1 / 32, 1 / 400, 1 / 1280
_MOST_STEPS, _PHASES = 80, 8


class Foothold(NamedTuple):
    """A place on an edge, the way on, and on which side the attractor lies."""

    place: np.ndarray
    heading: np.ndarray
    left: bool
    # The attractor, and where it was seen.
    fate: Fates
    inside: np.ndarray


class Step(NamedTuple):
    place: np.ndarray
    # The unit vector towards the side that lacks the attractor, and the last sighting along it.
    outward: np.ndarray
    inside: np.ndarray
    fate: Fates


class Edges:
    def __init__(self, square: Square, search: Search, usual: np.ndarray) -> None:
        self.square, self.search, self.usual = square, search, usual

    def side(self, place: np.ndarray, heading: np.ndarray, fate: Fates) -> bool | None:
        """Whether the attractor lies to the left; `None` unless it is on just one side."""
        line = self.square.line(place, np.array([-heading[1], heading[0]]))
        values = np.clip(3 * _BRACKET * np.array([1, -1]), *line.stops)
        left, right = Tracker(self.search, line).sightings(values, fate, in_turn=False)
        return None if bool(left) == bool(right) else bool(left)

    def walk(
        self, start: Foothold, is_known: Callable[[np.ndarray], bool]
    ) -> Iterator[tuple[np.ndarray, str | CycleSeed | None]]:
        """Places along the edge, each with its cause, until it leaves the square or is lost.

        It also ends, with the cause `None`, where it has joined an edge that `is_known`.
        """
        place, heading, left, fate, inside = start
        states, known = self._states(fate, inside), is_known(place)
        h, before = _LONGEST_STEP / 4, np.inf
        for _ in range(_MOST_STEPS):
            length, across = stride(place, heading, h)
            if length < 1e-9 or h < _SHORTEST_STEP:
                return
            # The heading is that of the last chord, and at first only a guess.
            reach = min(0.3 * length + 0.2 * before, 5 * length) + 3 * _BRACKET
            ahead = np.clip(place + length * heading, 0, 1)
            step = self._bracket(ahead, -across if left else across, fate, states, reach)
            meets = step is not None and is_known(step.place)
            # A junction is neared in short steps, so as not to cut its corner.
            if step is None or (meets and length > _LONGEST_STEP / 3):
                h = 0.4 * length
                continue
            # One place on a known edge may be a mere crossing.
            if meets and known and before < np.inf:
                yield place, None
                return
            new, cause = self._cause(step)
            if not isinstance(cause, str) and length > _LONGEST_STEP / 3:
                h = 0.4 * length
                continue
            yield new, cause
            if (np.abs(new - 0.5) > 0.5 - 1e-9).any():
                return
            straight = np.linalg.norm(new - ahead) < 0.2 * length and not meets
            place, heading = new, (new - place) / np.linalg.norm(new - place)
            fate, states, known = step.fate, self._states(step.fate, step.inside), meets
            h, before = min(length * (2 if straight else 1), _LONGEST_STEP), length

    def _states(self, fate: Fates, place: np.ndarray) -> np.ndarray:
        """States round the attractor. Near its edge, few stay in its basin a step further on."""
        model = self.square.model._with(self.square.parameters(place))
        u, core = fate.u[:, 0], fate.core[:, 0]
        time = fate.period[0] or run_one(model, u, np.inf, core).time[0] / 20
        times = time * np.arange(_PHASES) / _PHASES
        return np.hstack([fate.u, run_one(model, u, times[1:], core).u])

    def _bracket(
        self, place: np.ndarray, outward: np.ndarray, fate: Fates, states: np.ndarray, reach: float
    ) -> Step | None:
        """The edge, if it is within reach of a place."""
        line = self.square.line(place, outward)
        tracker = Tracker(self.search, line, span=1.0)
        inward = np.geomspace(2 * _BRACKET, max(1.5 * reach, 0.02), 8)
        seen = tracker.likest(np.maximum(-inward, line.stops[0]), states, fate)
        if seen is None:
            return None

        def is_far(seen: Sighting) -> bool:
            return seen.value > reach

        last, lost = tracker.track(seen, 1, is_far, finest=_BRACKET)
        if lost is None or last.value < -reach:
            return None
        middle = (last.value + lost) / 2
        inside = place + last.value * outward
        return Step(place + middle * outward, outward, inside, last.fate)

    def _cause(self, step: Step) -> tuple[np.ndarray, str | CycleSeed | None]:
        """Where the attractor ends, and by what: an approximate kind, or a threshold to solve.

        `None` if it is a cycle that shrinks to an equilibrium, or cannot be followed to its end.
        """
        square, fate = self.square, step.fate
        if fate.fate[0] == Fate.IRREGULAR:
            return step.place, "crisis"
        model = square.model._with(square.parameters(step.inside))
        guess = guess_through(model, fate.u[:, 0], fate.period[0], fate.core[:, 0])
        cycle = solve_cycle(model, guess)
        if cycle._status:
            return step.place, None
        line = square.line(step.inside, step.outward)
        line = line._replace(stops=np.clip(line.stops, -8 * _BRACKET, 8 * _BRACKET))
        branching = CycleBranching(model, line, self.usual, lambda _: False, span=1.0)
        trail = branching.follow(from_cycle(cycle._orbit, 0.0, 1), only_stable=True)
        place = step.place
        for vertex in trail.vertices:
            # A whole cascade, and the chaos after it, can lie within the bracket.
            if vertex.test in (DOUBLING, TORUS):
                return step.place, "crisis"
            place = step.inside + vertex.found.value * step.outward
            if vertex.test is not None and vertex.normal is not None:
                orbit = vertex.found.orbit
                return place, CycleSeed(vertex.test, orbit, vertex.normal, place, step.outward)
        if trail.ending in (Ending.HOMOCLINIC, Ending.LINGERS):
            return place, "homoclinic"
        return step.place, None
