"""The nearest point of a threshold where that lies at a cusp, or at a parameter's bound.

There no parameter is a smooth function of the others, but the threshold's equations are still
smooth in the state and the parameters together. So they become the constraints of the search.
"""

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from stagestruct.arrays import Array, Matrix, Parameters, State, Vector
from stagestruct.bifurcations.equilibria import defining_systems
from stagestruct.bifurcations.equilibria.bifurcation import EquilibriumBifurcation
from stagestruct.bifurcations.equilibria.defining_systems import Critical

_MOST_STEPS = 300
# A pull towards the present state keeps the point a hair from a cusp, where it could not be
# refined. The distance changes by about the square of this.
_PULL = 1e-5


def constrained_nearest(
    found: EquilibriumBifurcation,
    default: Parameters,
    state: State,
    positions: list[int],
    bounds: Float[Array, "2 parameters"],
) -> tuple[Parameters, Critical] | None:
    """All parameters and the critical point there; `None` if the search fails.

    Args:
        found: A point of the threshold, to start from.
        default: The parameters that distances are measured from.
        state: The equilibrium at those.
        positions: The parameters that may change.
        bounds: A row of least values of all parameters, and one of greatest.
    """
    equations, point, setting = found.system.equations, found.point, found.setting
    size, count = len(point.x), len(positions)
    start = np.r_[point.x, point.v, point.kappa, found.system.p]
    # Biomasses, a squared frequency and parameters change by factors, and the rest by steps.
    factors = np.r_[point.x > 0, np.zeros(size, bool), setting.hopf, np.ones(len(default), bool)]
    varied = np.r_[: 2 * size + 1, 2 * size + 1 + np.array(positions)]
    own = start[varied[-count:]]
    ratios = np.log(own / default[positions])
    length = np.linalg.norm(ratios)
    both = (point.x > 0) & (state[equations.dynamic] > 0)
    offsets = np.log(np.where(both, point.x, 1) / np.where(both, state[equations.dynamic], 1))
    offsets = np.r_[offsets, np.zeros(size + 1), ratios]
    weights = np.r_[_PULL * both, np.zeros(size + 1), np.full(count, length**-2)]

    def unknowns(u: Vector) -> Vector:
        change = np.bincount(varied, length * u, len(start))
        return np.where(factors, start * np.exp(change), start + change)

    def conditions(u: Vector) -> tuple[Vector, Matrix]:
        w = unknowns(u)
        residual, jacobian = defining_systems.whole_system(equations, w, setting, point.across)
        return residual, length * (jacobian * np.where(factors, w, 1.0))[:, varied]

    def objective(u: Vector) -> tuple[float, Vector]:
        offset = offsets + length * u
        return 0.5 * weights @ offset**2, length * weights * offset

    with np.errstate(all="ignore"):
        rows = 1 / np.abs(conditions(np.zeros(len(varied)))[1]).max(1)
        limits = np.log(np.sort(np.maximum(bounds[:, positions] / own, 0), axis=0)) / length
        result = minimize(  # type: ignore[call-overload]
            objective,
            np.zeros(len(varied)),
            jac=True,
            method="SLSQP",
            bounds=[(-np.inf, np.inf)] * (2 * size + 1) + limits.T.tolist(),
            constraints={
                "type": "eq",
                "fun": lambda u: rows * conditions(u)[0],
                "jac": lambda u: rows[:, None] * conditions(u)[1],
            },
            options={"maxiter": _MOST_STEPS, "ftol": 1e-12},
        )
    if not result.success:
        return None
    w = unknowns(result.x)
    critical = Critical(w[:size] * setting.resident, w[size : 2 * size], w[2 * size], point.across)
    return np.clip(w[2 * size + 1 :], *bounds), critical
