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
from jax import lax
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
    Scalars,
    Vector,
)
from stagestruct.engine.kernel import Kernel
from stagestruct.equations.equations import Equations
from stagestruct.numerics import linear
from stagestruct.numerics.derivatives import linearise
from stagestruct.numerics.implicit import implicit
from stagestruct.states.rates import TRACE, whole_state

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


def conditions(
    equations: Equations, z: list[Scalar], p: list[Scalar], setting: Setting, across: Scalars
) -> list[Scalar]:
    """The residuals, and then `J v`, for one lane. `z` holds `x`, `v` and `kappa`."""
    size = len(equations.dynamic)
    x = [jnp.where(setting.resident[i], z[i], 0.0) + TRACE for i in range(size)]
    v, kappa = z[size : 2 * size], z[2 * size]

    def rates(x: list[Scalar]) -> list[Scalar]:
        values = equations.rates(whole_state(equations, x), p)
        return [values[i] for i in equations.dynamic]

    f, linear_map = jax.linearize(rates, x)
    inverse = [jnp.where(setting.critical[i], 1 / x[i], 0.0) for i in range(size)]

    def times(vector: list[Scalar]) -> list[Scalar]:
        change = [jnp.where(setting.critical[i], vector[i] * x[i], 0.0) for i in range(size)]
        return [a * b for a, b in zip(linear_map(change), inverse, strict=True)]

    once = times(v)
    twice = times(once)
    together = (equations.members.T @ equations.members)[
        np.ix_(equations.dynamic, equations.dynamic)
    ]
    total = [sum(x[j] for j in np.flatnonzero(row)) if row.any() else 1.0 for row in together]
    steady = [
        jnp.where(setting.resident[i], f[i] / jnp.where(setting.resident[i], total[i], 1.0), z[i])
        for i in range(size)
    ]
    neutral = [
        jnp.where(
            setting.critical[i], jnp.where(setting.hopf, twice[i] + kappa * v[i], once[i]), v[i]
        )
        for i in range(size)
    ]
    fixed = jnp.where(setting.hopf, sum(a * b for a, b in zip(across, v, strict=True)), kappa)
    return [*steady, *neutral, sum(a * a for a in v) - 1, fixed, *once]


def linearised_conditions(
    equations: Equations,
    base: LaneParameters,
    along: _Free,
    setting: Setting,
    z: LaneVectors,
    across: LaneVectors,
) -> tuple[LaneVectors, LaneMatrices, LaneVectors]:
    """Residual, Jacobian and the next `across` in each lane, at parameters `base + z @ along`."""
    size, free, count = len(equations.dynamic), len(along), len(base)

    def lane(z: list[Scalar], q: list[Scalar]) -> list[Scalar]:
        p = [
            q[i] + sum(z[k - free] * q[(k + 1) * count + i] for k in range(free))
            for i in range(count)
        ]
        rest = q[(free + 1) * count :]
        masks = [a > 0 for a in rest[: 2 * size + 1]]
        own = Setting(masks[:size], masks[size:-1], masks[-1])
        return conditions(equations, z, p, own, rest[2 * size + 1 :])

    given = [base, *along, setting.resident, setting.critical, setting.hopf[None], across]
    value, jacobian = linearise(lane, z, jnp.concatenate([a.astype(float) for a in given]))
    v, once = z[size : 2 * size], value[-size:]
    normal = once - (once * v).sum(0) * v
    normal = jnp.where(setting.hopf, normal / jnp.sqrt((normal * normal).sum(0) + 1e-300), 0.0)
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
    size, setting = len(equations.dynamic), Setting(*masks)
    row = np.arange(len(z))[:, None]
    positive = (row < size) | ((row == 2 * size) & setting.hopf)
    start = z

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, z, old, done = state
        residual, jacobian, normal = linearised_conditions(
            equations, base, along[None], setting, z, across
        )
        scale = jnp.where(positive & (z > 0), z, 1.0)
        scale = jnp.where(
            row == 2 * size + 1, jnp.maximum(jnp.abs(z), jnp.abs(start)) + (start == 0), scale
        )
        jacobian = jacobian * scale[None]
        weight = 1 / (jnp.abs(jacobian).max(1) + 1e-300)
        change = linear.solve(jacobian * weight[:, None], -(residual * weight)[:, None]).x[:, 0]
        change = jnp.where(jnp.concatenate([setting.resident, row[size:] >= 0 * done]), change, 0.0)
        # One factor for the whole step, so that it keeps its direction.
        excess = jnp.where(
            positive, -change / _MOST_LOSS, jnp.where(row < 2 * size, jnp.abs(change), 0.0)
        )
        new = z + scale * change / jnp.maximum(excess.max(0), 1.0)
        # A parameter that tends to 0 is settled once nothing else moves.
        small = jnp.abs(change[:-1]).max(0) < _TOLERANCE
        small &= (jnp.abs(change[-1]) < _TOLERANCE) | (jnp.abs(residual * weight).max(0) < _EXACT)
        return (
            k + 1,
            jnp.where(done, z, new),
            jnp.where(done, old, normal),
            done | small | jnp.isnan(new).any(0),
        )

    state = jnp.int32(0), z, across, jnp.zeros(z.shape[1], bool)
    _, z, normal, done = lax.while_loop(lambda s: (s[0] < _ITERATIONS) & ~s[-1].all(), step, state)
    return z, normal, done & jnp.isfinite(z).all(0)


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
        values = conditions(
            equations, list(z[:-1]), list(jnp.where(free, z[-1], p)), setting, across
        )
        return jnp.stack(values[: len(z)])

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
