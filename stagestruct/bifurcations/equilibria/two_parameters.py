"""Following thresholds of equilibria through a plane of two parameters."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from stagestruct.bifurcations.equilibria import defining_systems as defining
from stagestruct.bifurcations.equilibria import eigenvalues as spectra
from stagestruct.bifurcations.equilibria.continuation import Path, Seed, Tracer, parameter_terrain
from stagestruct.bifurcations.equilibria.defining_systems import Setting
from stagestruct.bifurcations.equilibria.normal_forms import Forms, lyapunov_coefficient
from stagestruct.bifurcations.threshold import EquilibriumThreshold
from stagestruct.ecology.model import Model
from stagestruct.engine.kernel import Kernel
from stagestruct.equations.equations import Equations
from stagestruct.numerics.arclength import End, Terrain, Walker, walk
from stagestruct.numerics.crossings import Vertices
from stagestruct.states import communities
from stagestruct.states.attractors.starts import complete_states
from stagestruct.states.equilibria.newton import TRACE


def _walk(equations: Equations, steps: Array, *arrays: Array) -> tuple[Walker, Array]:
    base, along, *masks = arrays[10:]
    size = len(equations.dynamic)
    row = np.arange(2 * size + 3)
    # A Hopf curve ends where its frequency vanishes, at a Bogdanov-Takens point.
    totals = np.vstack(
        [np.pad(equations.members[:, equations.dynamic], ((0, 0), (0, size + 3))), row == 2 * size]
    )
    system = partial(defining.system, equations, base, along, Setting(*masks))
    return walk(system, totals, row >= size, steps, Walker(*arrays[:5]), Terrain(*arrays[5:10]))


walk_curves = Kernel(_walk, width=32, batches=1)


class Special(NamedTuple):
    """A point of codimension two."""

    kind: str
    path: int
    z: np.ndarray
    stable: bool


def setting_on(path: Path) -> Setting:
    return Setting(*path.seed.constants[2:])


class Plane:
    """Curves of thresholds in the parameters `names`. Their last two coordinates are those."""

    def __init__(
        self, model: Model, names: list[str], stops: np.ndarray, scale: np.ndarray
    ) -> None:
        self.model, self.names, self.stops = model, names, stops
        self.equations = model._equations
        self.size = len(self.equations.dynamic)
        self.along = np.array([[1.0 * (p == name) for p in model.params] for name in names])
        self.base = model._vector * (1 - self.along.sum(0))
        self.floor = 0.01 * scale[self.equations.dynamic]
        self.tracer = Tracer(walk_curves, self.equations)
        self.place = slice(2 * self.size + 1, 2 * self.size + 3)

    def seed(self, found: EquilibriumThreshold) -> Seed:
        point, setting = found._point, found._setting
        z = np.r_[point.x, point.v, point.kappa, [found.model.params[name] for name in self.names]]
        floors, caps = parameter_terrain(self.stops[:, 0], self.stops[:, -1])
        floor = np.r_[
            self.floor, np.full(self.size, 2.0), 0.03 * point.kappa if setting.hopf else 1.0, floors
        ]
        cap = np.r_[np.full(2 * self.size + 1, np.inf), caps]
        watched = np.r_[found._mask, setting.hopf]
        # Across the line on which it was found.
        tangent = np.r_[
            np.zeros(2 * self.size + 1), [name != found.parameter for name in self.names]
        ]
        terrain = Terrain(floor, cap, self.stops, z, watched)
        return Seed(np.r_[z, point.across], tangent, terrain, (self.base, self.along, *setting))

    def states(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All variables and all parameters at these points."""
        p = self.base[:, None] + self.along.T @ z[self.place]
        x = np.array(defining.whole_state(self.equations, z[: self.size]))
        return complete_states(self.equations, None, x, p) if self.equations.derived else x, p

    def examine(self, paths: list[Path]) -> tuple[Vertices, np.ndarray, list[Special]]:
        """The vertices, whether a stable state meets each, and the points of codimension two."""
        settings = list(map(setting_on, paths))
        v, found = self.tracer.crossings(paths, lambda z, path: self._tests(z, path, settings).real)
        stable = np.asarray(~(v.tests[:-1] > 0).any(0))
        special = []
        for crossing in found:
            number = int(v.curve[crossing.before])
            setting, meets = (
                settings[number],
                bool(stable[crossing.before] | stable[crossing.after]),
            )
            value = self._tests(crossing.z[:, None], np.array([number]), settings)[crossing.test, 0]
            if not crossing.smooth or (setting.critical & ~setting.here).any() or value.imag < 0:
                continue
            if crossing.test == len(v.tests) - 1:
                # Where the coefficient has no pole, the determinant's own zero shows in its test.
                beside = [
                    c for c in found if c is not crossing and abs(c.before - crossing.before) < 2
                ]
                if any(np.allclose(c.z, crossing.z, rtol=1e-7, atol=1e-9) for c in beside):
                    continue
                kind = "generalized_hopf" if setting.hopf else "cusp"
            elif crossing.test < self.size:
                kind = ("bogdanov_takens", "zero_hopf", "double_hopf")[
                    int(setting.hopf) + bool(value.imag)
                ]
            else:
                continue
            special.append(Special(kind, number, crossing.z, meets))
        for number, path in enumerate(paths):
            own = np.flatnonzero(v.curve == number)
            for end, k in zip(path.ends, own[[0, -1]], strict=True):
                slow = v.z[2 * self.size, k] < 1e-6 * path.seed.terrain.floor[2 * self.size]
                if end == End.VANISHED and settings[number].hopf and slow:
                    special.append(Special("bogdanov_takens", number, v.z[:, k], bool(stable[k])))
        return v, stable, special

    def _tests(self, z: np.ndarray, path: np.ndarray, settings: list[Setting]) -> np.ndarray:
        """The `spectra` less the critical eigenvalues, and last the normal form's coefficient."""
        equations, size = self.equations, self.size
        x, p = self.states(z)
        matrices = spectra.relative_jacobians(equations, x, p)
        members = equations.members[:, equations.dynamic]
        here, critical, hopf = (np.array(a)[path] for a in zip(*settings, strict=True))
        tests = spectra.spectra(equations, matrices, communities.as_bits(here @ members.T))
        tests = np.vstack([tests, np.full(len(path), np.nan)])
        tests[size:-2][members @ (critical & ~here).T] = np.nan

        v, biomass = z[size : 2 * size].T, z[:size].T + TRACE
        for number in np.unique(path[(critical == here).all(1)]):
            lanes, places = np.flatnonzero(path == number), np.flatnonzero(settings[number].here)
            a, vector = spectra.block(matrices[lanes], places), v[lanes][:, places, None]
            plane = np.concatenate([vector, a @ vector], axis=2) if hopf[lanes[0]] else vector
            # Removing the critical eigenvalues by projection stays exact where others meet them.
            rest = np.linalg.qr(plane, mode="complete")[0][..., plane.shape[2] :]
            others = spectra.descending(rest.mT @ a @ rest)
            tests[:size, lanes] = np.nan
            tests[: others.shape[1], lanes] = others.T

            forms, real = (
                Forms(equations, z[:size, lanes].T, p[:, lanes].T),
                v[lanes] * biomass[lanes],
            )
            if hopf[lanes[0]]:
                jacobian = matrices[lanes] * biomass[lanes, :, None] / biomass[lanes, None, :]
                frequency = np.sqrt(np.abs(z[2 * size, lanes]))
                coefficient = lyapunov_coefficient(forms, jacobian, here[lanes], real, frequency)
                # The determinant cancels the pole that the coefficient has at a zero-Hopf point.
                tests[-1, lanes] = coefficient * others.prod(1).real
            else:
                bend = (forms.real((real, real, real))[0][0] / biomass[lanes])[:, places, None]
                # Zero where the left null vector is normal to the second derivative.
                tests[-1, lanes] = np.linalg.det(a + bend * vector.mT)
        # Both coefficients fade into rounding where a member vanishes.
        fading = (members @ z[:size] < 1e-3 * (members @ self.floor)[:, None]) & (members @ here.T)
        tests[-1, fading.any(0)] = np.nan
        return tests
