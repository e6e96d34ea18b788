"""The stiff solver RODAS (Hairer and Wanner 1996), for lanes and as a solver for diffrax.

diffrax shares one step size across a batch, or pays for `vmap`; `benchmarks/kernels.py` measures
the difference. Its implicit solvers iterate, and stall at the tight relative tolerances that rare
stages need. A Rosenbrock method does not iterate.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stagestruct.arrays import Array, LaneFloats, LaneMatrices, LaneVectors, Scalar, Vector
from stagestruct.numerics.control import barrier, module_of, repeat, with_row
from stagestruct.numerics.linear import apply, identity, invert

# The usual control of step size: aim a little short, and bound each change.
_SAFETY, _SHRINK, _GROW = 0.85, 0.2, 4.0

_GAMMA = 0.25
_LAST = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895]
_A = np.array([
    [1.544, 0, 0, 0, 0],
    [0.9466785280815826, 0.2557011698983284, 0, 0, 0],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0],
    [*_LAST, 0],
    [*_LAST, 1],
])  # fmt: skip
_C = np.array([
    [-5.6688, 0, 0, 0, 0],
    [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616, 0],
    [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054],
])  # fmt: skip
_DENSE = np.array([
    [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
     1.025137723295662],
    [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
     -6.594389125716872],
])  # fmt: skip


def step(
    field: Callable[[LaneVectors], LaneVectors],
    u: LaneVectors,
    slope: LaneVectors,
    jacobian: LaneMatrices,
    h: LaneFloats,
) -> tuple[LaneVectors, LaneVectors, Float[Array, "stages n lanes"]]:
    """The state after a step of order 4, an estimate of its error, and the stages."""
    xp, rate = module_of(u), 1 / h
    inverse = invert(identity(len(u)) * (rate / _GAMMA) - jacobian)

    def combine(table: np.ndarray, i: Array, stages: Array) -> Array:
        weights = xp.asarray(table)[i]
        return sum((weights[j] * stages[j] for j in range(1, 5)), weights[0] * stages[0])

    # A loop, so that the field is compiled once.
    def stage(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        stages, latest = state
        stages = with_row(stages, i, latest)
        at = barrier(u + combine(_A, i, stages))
        return stages, apply(inverse, barrier(field(at) + rate * combine(_C, i, stages)))

    stages, error = repeat(5, stage, (xp.zeros((5, *u.shape)), apply(inverse, slope)), xp)
    return u + combine(_A, 4, stages) + error, error, stages


def next_size(h: LaneFloats, error: LaneFloats) -> LaneFloats:
    """The size of the next step, after one whose error was that multiple of the tolerance."""
    xp = module_of(error)
    factor = _SAFETY / xp.sqrt(xp.sqrt(error))
    return h * xp.where(xp.isnan(factor), _SHRINK, xp.clip(factor, _SHRINK, _GROW))


class _Cubic(diffrax.AbstractLocalInterpolation):
    t0: Scalar  # type: ignore[misc]
    t1: Scalar  # type: ignore[misc]
    y0: Vector
    y1: Vector
    k: Float[Array, "2 n"]

    def evaluate(self, t0: Scalar, t1: Scalar | None = None, left: bool = True) -> Vector:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        s = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0)
        return self.y0 * (1 - s) + s * (self.y1 + (1 - s) * (self.k[0] + s * self.k[1]))


class Rodas(diffrax.AbstractAdaptiveSolver):  # type: ignore[type-arg]
    """For one run forward in time, whose state is a vector."""

    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Any] = _Cubic

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Scalar, t1: Scalar, y0: Vector, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Scalar, y0: Vector, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Scalar,
        t1: Scalar,
        y0: Vector,
        args: Any,
        solver_state: Any,
        made_jump: Any,
    ) -> Any:
        def field(z: Array) -> Array:
            # Time is one more variable, counted from the step's start.
            return jnp.append(terms.vf(t0 + z[-1], z[:-1], args), 1.0)

        z = jnp.append(y0, 0.0)
        jacobian, slope = jax.jacfwd(lambda z: (field(z),) * 2, has_aux=True)(z)
        lane = z[:, None], slope[:, None], jacobian[..., None], jnp.reshape(t1 - t0, 1)
        y1, error, stages = (a[..., :-1, 0] for a in step(lambda u: field(u[:, 0])[:, None], *lane))
        dense = {"y0": y0, "y1": y1, "k": _DENSE @ stages}
        error = jnp.where(jnp.isfinite(error), error, jnp.inf)
        return y1, error, dense, None, diffrax.RESULTS.successful
