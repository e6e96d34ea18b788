"""The equations that define an invasion, fold or Hopf point. All three share compiled code.

The unknowns are the dynamic variables, a critical vector `v` in relative changes of biomass,
`kappa`, and the free parameters. With `J` the Jacobian on the critical variables, a fold or an
invasion has `J v = 0`, and a Hopf point has `(J J + kappa) v = 0`: its frequency is `sqrt(kappa)`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from stagestruct.arrays import (
    Array,
    ArrayModule,
    DynamicMask,
    Flag,
    LaneMask,
    LaneMatrices,
    LaneParameters,
    LaneVectors,
    Matrix,
    Parameters,
    Scalar,
    Vector,
)
from stagestruct.engine.kernel import Kernel
from stagestruct.equations.derivatives import evaluate, linearise
from stagestruct.equations.equations import Equations
from stagestruct.equations.expressions.vectors import derivative, functions_for, summed
from stagestruct.numerics import linear
from stagestruct.numerics.control import loop, module_of
from stagestruct.numerics.implicit import implicit
from stagestruct.states.rates import INVADER, TRACE, dynamic_rates

_ITERATIONS = 40
# Newton converges quadratically, so after a relative step this small the point is exact.
_TOLERANCE = 1e-9
# A residual at rounding error.
_EXACT = 1e-15
# One step takes at most this share of a biomass, or of a squared frequency.
_MOST_LOSS = 0.8
_Free = Float[Array, "free parameters lanes"]


class Setting(NamedTuple):
    """Which threshold it is. Masks are of the dynamic variables."""

    resident: DynamicMask
    # The invader's stages, or for a fold or Hopf point the residents.
    critical: DynamicMask
    hopf: Flag


class Critical(NamedTuple):
    """A threshold's unknowns besides its parameter."""

    x: Float[Array, " dynamic"]
    v: Float[Array, " dynamic"]
    kappa: Scalar
    # For a Hopf point, a vector that `v` is kept normal to, as it could turn in its plane.
    across: Float[Array, " dynamic"]


def _conditions(
    equations: Equations, z: Vector, p: Parameters, masks: Vector, across: Vector
) -> Vector:
    """The residuals, and then `J v`. `z` holds `x`, `v` and `kappa`, and `masks` the setting."""
    xp, size = functions_for(z), len(equations.dynamic)
    flags = xp.greater(masks, 0.0)
    resident, critical, hopf = flags[:size], flags[size:-1], flags[-1:]
    trace = xp.where(critical, INVADER, TRACE) if equations.roles.in_ratios else TRACE
    x = xp.where(resident, z[:size], 0.0) + trace
    v, kappa = z[size : 2 * size], z[2 * size : 2 * size + 1]
    rates, inverse = partial(dynamic_rates, equations, p=p), xp.where(critical, 1 / x, 0.0)

    def times(vector: Vector) -> Vector:
        return derivative(rates, x, xp.where(critical, vector * x, 0.0)) * inverse

    together = equations.together[np.ix_(equations.dynamic, equations.dynamic)]
    total = summed(together, x) + 1.0 * ~together.any(1)
    steady = xp.where(resident, rates(x) / xp.where(resident, total, 1.0), z[:size])
    once = times(v)
    neutral = xp.where(critical, xp.where(hopf, times(once) + kappa * v, once), v)
    fixed = xp.where(hopf, (across * v).sum(keepdims=True), kappa)
    return xp.concatenate([steady, neutral, (v * v).sum(keepdims=True) - 1, fixed, once])


def _masks(setting: Setting) -> Float[Array, "masks ..."]:
    xp = module_of(*setting)
    parts = setting.resident, setting.critical, xp.asarray(setting.hopf)[None]
    return xp.concatenate(parts).astype(float)


def _in_a_plane(
    equations: Equations, z: Vector, masks: Vector, across: Vector, base: Parameters,
    *along: Parameters,
) -> Vector:  # fmt: skip
    p = sum((own * z[k - len(along)] for k, own in enumerate(along)), base)
    return _conditions(equations, z, p, masks, across)


def _of_all(equations: Equations, w: Vector, masks: Vector, across: Vector) -> Vector:
    size = 2 * len(across) + 1
    return _conditions(equations, w[:size], w[size:], masks, across)[: size + 1]


def _whole_system(equations: Equations, _: None, *arrays: LaneVectors) -> tuple[Array, Array]:
    return linearise(_of_all, equations, *arrays)


_whole_systems = Kernel(_whole_system, width=1, batches=1)


def whole_system(
    equations: Equations, w: Vector, setting: Setting, across: Vector
) -> tuple[Vector, Matrix]:
    """The residuals and their Jacobian, given `x`, `v`, `kappa` and then all parameters."""
    lane = (np.asarray(a)[:, None] for a in (w, _masks(setting), across))
    residual, jacobian = _whole_systems(equations, None, *lane)
    return residual[..., 0], jacobian[..., 0]


def linearised_conditions(
    equations: Equations,
    base: LaneParameters,
    along: _Free,
    setting: Setting,
    z: LaneVectors,
    across: LaneVectors,
) -> tuple[LaneVectors, LaneMatrices, LaneVectors]:
    """Residual, Jacobian and the next `across` in each lane, at parameters `base + z @ along`."""
    xp, size = module_of(z), len(equations.dynamic)
    value, jacobian = linearise(_in_a_plane, equations, z, _masks(setting), across, base, *along)
    v, once = z[size : 2 * size], value[-size:]
    normal = once - (once * v).sum(0) * v
    normal = xp.where(setting.hopf, normal / xp.sqrt((normal * normal).sum(0) + 1e-300), 0.0)
    return value[:-size], jacobian[:-size], normal


def find(
    equations: Equations,
    _: None,
    z: LaneVectors,
    across: LaneVectors,
    base: LaneParameters,
    along: LaneParameters,
    *masks: Bool[Array, "... lanes"],
) -> tuple[LaneVectors, LaneVectors, LaneMask]:
    """Newton's method for one free parameter: the point, its `across`, and whether it converged."""
    xp, size, setting = module_of(z), len(equations.dynamic), Setting(*masks)
    row = np.arange(len(z))[:, None]
    positive = (row < size) | ((row == 2 * size) & setting.hopf)
    start = z

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, z, old, done = state
        residual, jacobian, normal = linearised_conditions(
            equations, base, along[None], setting, z, across
        )
        scale = xp.where(positive & (z > 0), z, 1.0)
        scale = xp.where(
            row == 2 * size + 1, xp.maximum(xp.abs(z), xp.abs(start)) + (start == 0), scale
        )
        jacobian = jacobian * scale[None]
        weight = 1 / (xp.abs(jacobian).max(1) + 1e-300)
        change = linear.solve(jacobian * weight[:, None], -(residual * weight)[:, None]).x[:, 0]
        change = xp.where(xp.concatenate([setting.resident, row[size:] >= 0 * done]), change, 0.0)
        # One factor for the whole step, so that it keeps its direction.
        excess = xp.where(
            positive, -change / _MOST_LOSS, xp.where(row < 2 * size, xp.abs(change), 0.0)
        )
        new = z + scale * change / xp.maximum(excess.max(0), 1.0)
        # A parameter that tends to 0 is settled once nothing else moves.
        small = xp.abs(change[:-1]).max(0) < _TOLERANCE
        small &= (xp.abs(change[-1]) < _TOLERANCE) | (xp.abs(residual * weight).max(0) < _EXACT)
        return (
            k + 1,
            xp.where(done, z, new),
            xp.where(done, old, normal),
            done | small | xp.isnan(new).any(0),
        )

    state = xp.int32(0), z, across, xp.zeros(z.shape[1], bool)
    _, z, normal, done = loop(lambda s: (s[0] < _ITERATIONS) & ~s[-1].all(), step, state, xp)
    return z, normal, done & xp.isfinite(z).all(0)


find_thresholds = Kernel(find, width=32, batches=2)


def joined(point: Critical, value: Scalar, xp: ArrayModule = np) -> Vector:
    return xp.concatenate([point.x, point.v, xp.stack([point.kappa, value])])


def parted(z: Vector, across: Vector) -> tuple[Critical, Scalar]:
    size = len(across)
    return Critical(z[:size], z[size : 2 * size], z[2 * size], across), z[2 * size + 1]


@partial(jax.jit, static_argnums=0)
def follow(
    equations: Equations,
    point: Critical,
    value: Scalar,
    p: Parameters,
    free: Bool[Array, " parameters"],
    setting: Setting,
) -> tuple[Critical, Scalar]:
    """A solved threshold as a differentiable function of the parameters; `free` masks its own."""

    def residual(z: Vector, p: Parameters, fixed: tuple[Array, Setting, Vector]) -> Vector:
        free, setting, across = fixed
        w = jnp.concatenate([z[:-1], jnp.where(free, z[-1], p)])
        return evaluate(_of_all, equations, w, _masks(setting), across)

    z = implicit(residual, joined(point, value, jnp), p, (free, setting, point.across))
    point, value = parted(z, point.across)
    return point._replace(x=jnp.where(setting.resident, point.x, 0.0)), value


def guess_at(
    x: Vector, matrix: Matrix, critical: DynamicMask, eigenvalue: complex
) -> tuple[Critical, bool]:
    """The guess, and whether it is a Hopf point, where `matrix` nearly has that eigenvalue."""
    values, vectors = np.linalg.eig(matrix[np.ix_(critical, critical)])
    k = np.abs(values - eigenvalue).argmin()
    q = np.zeros(len(x), complex)
    q[critical] = vectors[:, k]
    # Turned so that the real part is the long axis of the ellipse, and the imaginary the short.
    q *= np.exp(-0.5j * np.angle(q @ q))
    hopf = bool(eigenvalue.imag)
    v = q.real / np.linalg.norm(q.real) * (1 if q.real.sum() >= 0 else -1)
    across = q.imag / np.linalg.norm(q.imag) if hopf else 0 * v
    return Critical(x, v, np.float64(eigenvalue.imag**2), across), hopf
