"""Following thresholds of equilibria through a plane of two parameters."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from stagestruct.arrays import (
    Array,
    Count,
    LaneInts,
    LaneParameters,
    LaneStates,
    LaneVectors,
    State,
    Vector,
)
from stagestruct.bifurcations.equilibria import defining_systems, eigenvalues
from stagestruct.bifurcations.equilibria.bifurcation import EquilibriumBifurcation
from stagestruct.bifurcations.equilibria.continuation import (
    FLOOR_SHARE,
    Continuation,
    Curve,
    Seed,
    parameter_scales,
)
from stagestruct.bifurcations.equilibria.defining_systems import Setting
from stagestruct.bifurcations.equilibria.normal_forms import Forms, lyapunov_coefficient
from stagestruct.ecology.system import System
from stagestruct.engine.kernel import Kernel
from stagestruct.equations.equations import Equations
from stagestruct.numerics.arclength import CurvePoint, Domain, End, Record, continue_curves
from stagestruct.numerics.crossings import Vertices
from stagestruct.states import communities
from stagestruct.states.rates import TRACE, complete_states, whole_state

# A Hopf curve has ended where its squared frequency is below this share of its floor.
_NO_FREQUENCY = 1e-6
# The normal forms' coefficients fade into rounding where a member is below this share of its floor.
_FADING = 1e-3


def _continue(equations: Equations, steps: Count, *arrays: Array) -> tuple[CurvePoint, Record]:
    base, along, *masks = arrays[10:]
    size = len(equations.dynamic)
    row = np.arange(2 * size + 3)
    # A Hopf curve ends where its frequency vanishes, at a Bogdanov-Takens point.
    totals = np.vstack(
        [np.pad(equations.members[:, equations.dynamic], ((0, 0), (0, size + 3))), row == 2 * size]
    )
    system = partial(
        defining_systems.linearised_conditions, equations, base, along, Setting(*masks)
    )
    return continue_curves(
        system, totals, row >= size, steps, CurvePoint(*arrays[:5]), Domain(*arrays[5:10])
    )


continue_thresholds = Kernel(_continue, width=32, batches=1)


class Special(NamedTuple):
    """A point of codimension two."""

    kind: str
    curve: int
    z: Vector
    stable: bool


def setting_on(curve: Curve) -> Setting:
    return Setting(*curve.seed.constants[2:])


class Plane:
    """Curves of thresholds in the parameters `names`. Their last two coordinates are those."""

    def __init__(
        self, system: System, names: list[str], stops: Float[Array, "2 stops"], scale: State
    ) -> None:
        self.system, self.names, self.stops = system, names, stops
        self.equations = system.equations
        self.size = len(self.equations.dynamic)
        self.along = np.array([system.axis(name) for name in names])
        self.base = system.p * (1 - self.along.sum(0))
        self.floor = FLOOR_SHARE * scale[self.equations.dynamic]
        self.continuation = Continuation(continue_thresholds, self.equations)
        self.place = slice(2 * self.size + 1, 2 * self.size + 3)

    def seed(self, found: EquilibriumBifurcation) -> Seed:
        point, setting = found.point, found.setting
        z = np.r_[point.x, point.v, point.kappa, [found.system.params[name] for name in self.names]]
        floors, caps = parameter_scales(self.stops[:, 0], self.stops[:, -1])
        floor = np.r_[
            self.floor, np.full(self.size, 2.0), 0.03 * point.kappa if setting.hopf else 1.0, floors
        ]
        cap = np.r_[np.full(2 * self.size + 1, np.inf), caps]
        watched = np.r_[found.mask, setting.hopf]
        # Across the line on which it was found.
        tangent = np.r_[
            np.zeros(2 * self.size + 1), [name != found.parameter for name in self.names]
        ]
        domain = Domain(floor, cap, self.stops, z, watched)
        return Seed(np.r_[z, point.across], tangent, domain, (self.base, self.along, *setting))

    def states(self, z: LaneVectors) -> tuple[LaneStates, LaneParameters]:
        """All variables and all parameters at these points."""
        p = self.base[:, None] + self.along.T @ z[self.place]
        x = np.array(whole_state(self.equations, z[: self.size]))
        return complete_states(self.equations, x, p) if self.equations.derived else x, p

    def examine(
        self, curves: list[Curve]
    ) -> tuple[Vertices, Bool[Array, " vertices"], list[Special]]:
        """The vertices, whether a stable state meets each, and the points of codimension two."""
        settings = list(map(setting_on, curves))
        v, found = self.continuation.crossings(
            curves, lambda z, curve: self._tests(z, curve, settings).real
        )
        stable = np.asarray(~(v.tests[:-1] > 0).any(0))
        special = []
        for crossing in found:
            number = int(v.curve[crossing.before])
            setting, meets = (
                settings[number],
                bool(stable[crossing.before] | stable[crossing.after]),
            )
            value = self._tests(crossing.z[:, None], np.array([number]), settings)[crossing.test, 0]
            if (
                not crossing.smooth
                or (setting.critical & ~setting.resident).any()
                or value.imag < 0
            ):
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
        for number, curve in enumerate(curves):
            own = np.flatnonzero(v.curve == number)
            for end, k in zip(curve.ends, own[[0, -1]], strict=True):
                slow = (
                    v.z[2 * self.size, k] < _NO_FREQUENCY * curve.seed.domain.floor[2 * self.size]
                )
                if end == End.VANISHED and settings[number].hopf and slow:
                    special.append(Special("bogdanov_takens", number, v.z[:, k], bool(stable[k])))
        return v, stable, special

    def _tests(
        self, z: LaneVectors, curve: LaneInts, settings: list[Setting]
    ) -> Complex[Array, "tests lanes"]:
        """The `spectra` less the critical eigenvalues, and last the normal form's coefficient."""
        equations, size = self.equations, self.size
        x, p = self.states(z)
        matrices = eigenvalues.relative_jacobians(equations, x, p)
        members = equations.members[:, equations.dynamic]
        resident, critical, hopf = (np.array(a)[curve] for a in zip(*settings, strict=True))
        tests = eigenvalues.spectra(equations, matrices, communities.as_bits(resident @ members.T))
        tests = np.vstack([tests, np.full(len(curve), np.nan)])
        tests[size:-2][members @ (critical & ~resident).T] = np.nan

        v, biomass = z[size : 2 * size].T, z[:size].T + TRACE
        for number in np.unique(curve[(critical == resident).all(1)]):
            lanes, places = (
                np.flatnonzero(curve == number),
                np.flatnonzero(settings[number].resident),
            )
            a, vector = eigenvalues.block(matrices[lanes], places), v[lanes][:, places, None]
            plane = np.concatenate([vector, a @ vector], axis=2) if hopf[lanes[0]] else vector
            # Removing the critical eigenvalues by projection stays exact where others meet them.
            rest = np.linalg.qr(plane, mode="complete")[0][..., plane.shape[2] :]
            others = eigenvalues.descending(rest.mT @ a @ rest)
            tests[:size, lanes] = np.nan
            tests[: others.shape[1], lanes] = others.T

            forms, real = (
                Forms(equations, z[:size, lanes].T, p[:, lanes].T),
                v[lanes] * biomass[lanes],
            )
            if hopf[lanes[0]]:
                jacobian = matrices[lanes] * biomass[lanes, :, None] / biomass[lanes, None, :]
                frequency = np.sqrt(np.abs(z[2 * size, lanes]))
                coefficient = lyapunov_coefficient(
                    forms, jacobian, resident[lanes], real, frequency
                )
                # The determinant cancels the pole that the coefficient has at a zero-Hopf point.
                tests[-1, lanes] = coefficient * others.prod(1).real
            else:
                bend = (forms.real((real, real, real))[0][0] / biomass[lanes])[:, places, None]
                # Zero where the left null vector is normal to the second derivative.
                tests[-1, lanes] = np.linalg.det(a + bend * vector.mT)
        fading = (members @ z[:size] < _FADING * (members @ self.floor)[:, None]) & (
            members @ resident.T
        )
        tests[-1, fading.any(0)] = np.nan
        return tests
