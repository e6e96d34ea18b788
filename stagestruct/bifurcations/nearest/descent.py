"""The nearest point of a threshold, by descent along it in the log ratios of the parameters."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optimistix as optx
from jax import lax
from jaxtyping import Bool

from stagestruct.arrays import Array, Parameters, Scalar
from stagestruct.bifurcations.equilibria import defining_systems
from stagestruct.bifurcations.equilibria.defining_systems import Critical, Setting
from stagestruct.engine.compiled import Compiled
from stagestruct.equations.equations import Equations

# The optimiser's first step, as a share of the distance: Newton must still find the point.
_FIRST_STEP = 0.3
# The log ratios, the critical point, and the free parameter's value.
_Reached = tuple[Parameters, Critical, Scalar]


class Surface(NamedTuple):
    """A threshold as the value of one parameter, `free`, given the others."""

    point: Critical
    setting: Setting
    free: Bool[Array, " parameters"]
    value: Scalar
    default: Parameters
    # The log ratios that stay as they are, and a mask of those that vary.
    ratios: Parameters
    varies: Bool[Array, " parameters"]


def _squared_distance(
    equations: Equations, change: Parameters, s: Surface
) -> tuple[Scalar, _Reached]:
    ratios = s.ratios + jnp.where(s.varies, change, 0.0)
    p = s.default * jnp.exp(ratios)
    lane = (
        defining_systems.joined(s.point, s.value, jnp),
        s.point.across,
        jnp.where(s.free, 0.0, p),
        1.0 * s.free,
    )
    lanes = (a[..., None] for a in (*lax.stop_gradient(lane), *s.setting))
    z, across, found = (a[..., 0] for a in defining_systems.find(equations, None, *lanes))
    point, value = defining_systems.follow(
        equations, *defining_systems.parted(z, across), p, s.free, s.setting
    )
    ratios = jnp.where(s.free, jnp.log(value / (s.default @ s.free)), ratios)
    # Relative to the start, so that the optimiser's tolerances suit any distance.
    size = (ratios @ ratios) / (s.ratios @ s.ratios)
    return jnp.where(found & jnp.isfinite(size), size, jnp.inf), (ratios, point, value)


@Compiled
def descend(equations: Equations, surface: Surface) -> _Reached:
    length = jnp.linalg.norm(surface.ratios)

    def objective(change: Parameters, s: Surface) -> tuple[Scalar, _Reached]:
        return _squared_distance(equations, _FIRST_STEP * length * change, s)

    solver: Any = optx.BFGS(rtol=1e-9, atol=1e-10)
    start = jnp.zeros_like(surface.ratios)
    return optx.minimise(
        objective, solver, start, surface, has_aux=True, max_steps=120, throw=False
    ).aux
