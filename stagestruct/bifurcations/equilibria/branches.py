"""Branches of equilibria along lines in parameter space, and the thresholds on them."""

from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stagestruct.bifurcations.equilibria import eigenvalues as spectra
from stagestruct.bifurcations.equilibria.continuation import Path, Seed, Tracer, parameter_terrain
from stagestruct.bifurcations.equilibria.defining_systems import Critical, Setting, guess_at
from stagestruct.bifurcations.equilibria.eigenvalues import UNDEFINED
from stagestruct.engine.kernel import Kernel
from stagestruct.equations.equations import Equations
from stagestruct.numerics.arclength import Terrain, Walker, walk
from stagestruct.numerics.crossings import Crossing, Vertices
from stagestruct.numerics.derivatives import linearise
from stagestruct.states.equilibria.newton import TRACE, per_capita, present

# Every line has this many stops, repeating its bounds if need be, to share compiled code.
STOPS = 32


def _system(
    equations: Equations, base: Array, along: Array, here: Array, z: Array, memory: Array
) -> tuple[Array, Array, Array]:
    size, count = len(here), len(base)

    def lane(z: list[Array], q: list[Array]) -> list[Array]:
        return equations.balance(z[:-1], [q[i] + z[-1] * q[count + i] for i in range(count)])

    x = jnp.where(here, z[:-1], 0.0) + TRACE
    f, jacobian = linearise(lane, jnp.concatenate([x, z[-1:]]), jnp.concatenate([base, along]))
    inner = jnp.where(here[None], per_capita(equations, x, f, jacobian[:, :-1]), 0.0)
    jacobian = jnp.concatenate([inner, jacobian[:, -1:]], axis=1)
    pinned = np.eye(size, size + 1)[..., None]
    return jnp.where(here, f, z[:-1]), jnp.where(here[:, None], jacobian, pinned), memory


def _walk(equations: Equations, steps: Array, *arrays: Array) -> tuple[Walker, Array]:
    base, along, community = arrays[10:]
    system = partial(_system, equations, base, along, present(equations, community))
    totals = np.pad(equations.members, ((0, 0), (0, 1)))
    signed = np.arange(totals.shape[1]) == len(equations.variables)
    return walk(system, totals, signed, steps, Walker(*arrays[:5]), Terrain(*arrays[5:10]))


walk_branches = Kernel(_walk, width=32, batches=1)


class Line(NamedTuple):
    """The parameters `base + value * along`, for values from the first stop to the last."""

    base: np.ndarray
    along: np.ndarray
    stops: np.ndarray


class Event(NamedTuple):
    """A change of stability on a branch."""

    path: int
    # The vertex before it.
    vertex: int
    value: float
    x: np.ndarray
    # What to refine it from; `None` if it is no threshold, and then `trouble` says what it is.
    guess: tuple[Critical, Setting] | None
    trouble: str


def community_on(path: Path) -> int:
    return int(path.seed.constants[2])


class Branching:
    """Continuation for one model, whose variables have about the sizes in `scale`."""

    def __init__(self, equations: Equations, scale: np.ndarray) -> None:
        self.equations, self.floor = equations, 0.01 * scale
        self.tracer = Tracer(walk_branches, equations)

    def seed(
        self, line: Line, community: int, x: np.ndarray, value: float, tangent: Any = None
    ) -> Seed:
        """By default the tangent is that of rising values."""
        z = np.append(x, value)
        floor, cap = parameter_terrain(line.stops[0], line.stops[-1])
        stops = np.pad(line.stops, (0, -len(line.stops) % STOPS), mode="edge")[None]
        watched = (community >> np.arange(len(self.equations.members))) & 1 == 1
        terrain = Terrain(
            np.append(self.floor, floor), np.append(x + np.inf, cap), stops, z, watched
        )
        tangent = np.append(0 * x, 1.0) if tangent is None else tangent
        # The kernel needs some memory to carry, though a branch has none.
        return Seed(
            np.append(z, 0.0), tangent, terrain, (line.base, line.along, np.int64(community))
        )

    def events(self, paths: list[Path]) -> tuple[Vertices, list[Event]]:
        """The paths' vertices, and all changes of stability, in order along each path."""
        equations, size = self.equations, len(self.equations.variables)
        base, along, community = (
            np.stack(c, -1) for c in zip(*(p.seed.constants for p in paths), strict=True)
        )

        def matrices(z: np.ndarray, path: np.ndarray) -> np.ndarray:
            return spectra.relative_jacobians(
                equations, z[:size], base[:, path] + z[size] * along[:, path]
            )

        def tests(z: np.ndarray, path: np.ndarray) -> np.ndarray:
            return spectra.spectra(equations, matrices(z, path), community[path]).real

        v, found = self.tracer.crossings(paths, tests)
        events = [
            Event(int(v.curve[k]), int(k), float(v.z[size, k]), v.z[:size, k], None, UNDEFINED)
            for k in spectra.undefined_ends(v, -1)
        ]
        # A change across an undefined stretch is part of that gap.
        found = [
            c
            for c in found
            if c.test < len(v.tests) - 1 and not np.isnan(v.tests[c.test, c.before : c.after]).any()
        ]
        if not found:
            return v, events
        path = v.curve[[c.before for c in found]]
        at = matrices(np.transpose([c.z for c in found]), path)
        values, dynamic = spectra.spectra(equations, at, community[path]), equations.dynamic
        together = Counter(c.before for c in found if c.test < len(dynamic))
        for k, crossing in enumerate(found):
            eigenvalue, x = values[crossing.test, k], crossing.z[:size]
            places = spectra.residents(equations, community[path[k]])
            invader, smooth = crossing.test - len(dynamic), crossing.smooth
            if invader < 0 and together[crossing.before] == 1 and not np.isnan(eigenvalue):
                # One that crosses alone is real. Next to a Bogdanov-Takens point it is so only
                # within a hair of its zero, and moves like a square root; the determinant does not.
                eigenvalue = eigenvalue.real + 0j
                if not smooth:
                    near = _surroundings(v, crossing)
                    blocks = spectra.block(matrices(v.z[:, near], v.curve[near]), places)
                    smooth = _is_continuous(blocks)
            if eigenvalue.imag < 0:
                continue  # Its conjugate stands for the pair.
            here = np.isin(np.arange(len(dynamic)), places)
            critical = here if invader < 0 else equations.members[invader, dynamic]
            guess, trouble = None, "its stability changes by a jump, at a kink of the rates"
            if np.isnan(eigenvalue):
                trouble = UNDEFINED
            elif (
                smooth
                and invader < 0
                and not eigenvalue.imag
                and not _turns(v, crossing.before, size)
            ):
                trouble = "it meets another branch of the same community"
            elif smooth:
                point, hopf = guess_at(x[dynamic], at[k], critical, eigenvalue)
                guess = point, Setting(here, critical, np.bool_(hopf))
                trouble = "its stability changes, but the threshold is too degenerate to refine"
            events.append(
                Event(int(path[k]), crossing.before, float(crossing.z[size]), x, guess, trouble)
            )
        return v, sorted(events, key=lambda event: event.vertex)


def _surroundings(v: Vertices, crossing: Crossing) -> np.ndarray:
    """The vertices on either side of a crossing, and then two that are well away from it."""
    own = np.flatnonzero(v.curve == v.curve[crossing.before])
    left, right = np.searchsorted(v.s[own], v.s[crossing.before] + np.array([-1e-3, 1e-3]))
    return np.r_[crossing.before, crossing.after, own.take([max(left - 1, 0), right], mode="clip")]


def _is_continuous(matrices: np.ndarray) -> bool:
    """Whether the determinant is small at the first two of these, beside that at the others."""
    if np.isnan(matrices).any():
        return False
    sizes = np.linalg.slogdet(matrices).logabsdet
    return bool(sizes[:2].max() < np.log(0.002) + sizes[2:].max())


def _turns(v: Vertices, vertex: int, row: int) -> bool:
    """Whether the parameter turns back at a vertex, judged at the nearest ones that differ."""
    own = np.flatnonzero(v.curve == v.curve[vertex])
    values = v.z[row, own]
    offset = values - v.z[row, vertex]
    clear = np.abs(offset) > 1e-11 * np.abs(values).max()
    # The turn may lie just beyond the next vertex.
    clear &= np.abs(v.s[own] - v.s[vertex]) > 3e-6
    before, after = offset[clear & (own < vertex)], offset[clear & (own > vertex)]
    return not (len(before) and len(after)) or before[-1] * after[0] > 0
