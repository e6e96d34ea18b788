"""One equilibrium: solved from a nearby state, and differentiated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Complex

from stagestruct.arrays import (
    Array,
    ArrayModule,
    Count,
    Flag,
    Matrix,
    Parameters,
    PopulationMask,
    State,
    Vector,
    is_traced,
)
from stagestruct.ecology.system import System
from stagestruct.equations.equations import Equations
from stagestruct.equations.names import label
from stagestruct.numerics.implicit import implicit, slopes_of_root
from stagestruct.states import communities
from stagestruct.states.equilibria.newton import EDGE, FOUND, STABLE, find_root
from stagestruct.states.equilibria.roots import Guesses, Roots, attempt
from stagestruct.states.equilibria.search import WIDE, judged
from stagestruct.states.failure import SolveError, describe
from stagestruct.states.rates import TRACE, jacobian_at, jacobians, packed, whole_jacobians
from stagestruct.states.result import is_single

_STATUS = ("ok", "no equilibrium of this community was found near the guess")
# Newton's steps are relative, so a variable that is 0 starts at this share of the largest.
_START_OF_EMPTY = 0.01


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SteadyState:
    """The solution behind an `Equilibrium`."""

    system: System
    x: State
    mask: PopulationMask
    flags: Count

    @classmethod
    def of(cls, system: System, roots: Roots, row: int) -> "SteadyState":
        mask = communities.as_mask(system, roots.community[row])
        return cls(system, roots.x[:, row].copy(), mask, roots.flags[row])

    @property
    def status(self) -> str:
        return describe(1 - (self.flags & FOUND), _STATUS)

    @property
    def stable(self) -> Flag:
        return self.flags & STABLE != 0

    @property
    def jacobian(self) -> Matrix:
        """In the variables as solvers hold them."""
        equations = self.system.equations
        if np.ndim(self.x) > 1:
            return jax.vmap(lambda s, x: replace(self, system=s, x=x).jacobian)(self.system, self.x)
        if is_single(self):
            return jacobians(equations, np.asarray(self.x)[:, None], self.system.p[:, None])[0]
        return jacobian_at(equations, self.x, self.system.p)

    @property
    def shown_jacobian(self) -> Matrix:
        equations = self.system.equations
        stretch = equations.stretch(self.x.T)[equations.dynamic].T
        return self.jacobian * stretch[..., :, None] / stretch[..., None, :]

    @property
    def eigenvalues(self) -> Complex[Array, " dynamic"]:
        return self.spectrum(lambda xp, a: xp.sort(xp.linalg.eigvals(a) + 0j)[..., ::-1])

    def spectrum(self, of: Callable[[ArrayModule, Matrix], Vector]) -> Vector:
        """`of` the Jacobian; NaN if that is undefined."""
        matrix = self.shown_jacobian
        if not is_single(self):
            return of(jnp, matrix)
        return of(np, matrix) if np.isfinite(matrix).all() else np.full(len(matrix), np.nan)

    def labels(self) -> tuple[str, ...]:
        return self.system.names

    def require_values(self) -> None:
        if not self.flags & FOUND:
            raise SolveError(f"this equilibrium has no values: {self.status}.")

    def require_regular(self) -> None:
        self.require_values()
        if self.flags & EDGE:
            raise SolveError(
                f"the equilibrium of {label(self.system.community(self.mask))} lies on a "
                "threshold, where its Jacobian is singular and it has no sensitivity. Move a "
                "parameter slightly."
            )

    def derivatives(self) -> tuple[Matrix, Vector]:
        equations, x, totals = self.system.equations, np.asarray(self.x), self.system.totals
        resident = equations.resident(np.asarray(self.mask))
        jacobian = whole_jacobians(equations, x[:, None], self.system.p[:, None])[0][resident]
        by_state, by_parameters = jacobian[:, : len(x)][:, resident], jacobian[:, len(x) :]
        slopes = slopes_of_root(by_state, by_parameters) * equations.stretch(x)[resident, None]
        return totals[:, resident] @ slopes, self.system.amounts(x)


def _follow(equations: Equations, x: State, p: Parameters, mask: PopulationMask) -> State:
    def residual(x: State, p: Parameters, resident: Array) -> State:
        at = jnp.where(resident, x + jnp.where(x == 0, TRACE, 0.0), TRACE)
        return jnp.where(resident, equations.balance(at, p), x)

    resident = equations.resident(mask)
    return jnp.where(resident, implicit(residual, x, p, resident), 0.0)


@jax.custom_jvp
def _undefined_where(x: State, singular: Flag) -> State:
    """`x`, with NaN for derivatives where there are none."""
    return x


@_undefined_where.defjvp
def _(primals: tuple[State, Flag], tangents: tuple[State, Array]) -> tuple[State, State]:
    return _undefined_where(*primals), tangents[0] * jnp.where(primals[1], jnp.nan, 1.0)


@partial(jax.jit, static_argnums=0)
def _find(
    equations: Equations, x: State, p: Parameters, mask: PopulationMask
) -> tuple[State, Count]:
    community = packed(equations, mask[:, None])
    x, flags, _ = find_root(equations, WIDE, x[:, None], p[:, None], community)
    return x[:, 0], flags[0]


@partial(jax.jit, static_argnums=0)
def _attach(
    equations: Equations, x: State, p: Parameters, mask: PopulationMask, flags: Count
) -> State:
    failed = flags & FOUND == 0
    x = _undefined_where(_follow(equations, x, p, mask), failed | (flags & EDGE != 0))
    return jnp.where(failed, jnp.nan, 1.0) * x


def _filled(x: State, xp: ArrayModule) -> State:
    return xp.where(x == 0, _START_OF_EMPTY * xp.where(x.max() > 0, x.max(), 1.0), x)


def root_near(system: System, x: State, mask: PopulationMask) -> Roots:
    """On the host: one row, found or not."""
    equations, p = system.equations, system.p[:, None]
    guess = Guesses(np.zeros(1, int), communities.as_bits(mask)[None], _filled(x, np)[:, None])
    return judged(equations, p, attempt(equations, p, guess, WIDE))


def solve_near(system: System, x: State, mask: PopulationMask) -> SteadyState:
    """The equilibrium of a community near a guess; NaN if there is none."""
    equations, p = system.equations, system.p
    if is_traced((x, p)):
        x, flags = _find(equations, *lax.stop_gradient((_filled(x, jnp), jnp.asarray(p))), mask)
        return SteadyState(system, _attach(equations, x, p, mask, flags), mask, flags)
    root = root_near(system, np.asarray(x), mask := np.asarray(mask))
    if root.has(FOUND)[0]:
        return SteadyState.of(system, root, 0)
    return SteadyState(system, np.full(len(x), np.nan), mask, np.int8(0))
