"""Equilibria: all of them with no guess, or one from a nearby state."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from stagestruct.ecology.limits import is_traced
from stagestruct.ecology.model import Model, require_model
from stagestruct.ecology.tabular import Results, Tabular, beside
from stagestruct.equations.equations import Equations
from stagestruct.equations.names import label
from stagestruct.numerics.implicit import implicit
from stagestruct.states import communities
from stagestruct.states.biomasses import (
    by_name,
    changed_parameters,
    community_of,
    read_state,
    value_of,
)
from stagestruct.states.equilibria.lines import idle_lines
from stagestruct.states.equilibria.newton import (
    EDGE,
    FOUND,
    SINGULAR,
    STABLE,
    TRACE,
    find_root,
    jacobians,
)
from stagestruct.states.equilibria.roots import Guesses, Roots, attempt
from stagestruct.states.equilibria.search import DOUBTS, WIDE, Doubt, doubts, judged, search_one
from stagestruct.states.failure import SolveError, describe, warn

_STATUS = ("ok", "no equilibrium of this community was found near the guess")


def jacobian_at(equations: Equations, x: Array, p: Array) -> Array:
    """The Jacobian of the dynamic variables at one state. Differentiable."""
    # Added, not substituted, so that derivatives with respect to an absent variable survive.
    x = x + jnp.where(x == 0, TRACE, 0.0)
    full = jax.jacfwd(lambda y: jnp.stack(equations.rates(y, p)))(x)
    return full[np.ix_(equations.dynamic, equations.dynamic)]


class Equilibrium(Tabular, eqx.Module):
    """A steady state. `eq["J"]` is a variable's biomass, and `eq["C"]` a population's.

    Attributes:
        model: The model, with the parameter values at which this is an equilibrium.
    """

    model: Model
    _x: Any
    _mask: Any
    _flags: Any

    def __getitem__(self, name: str) -> Any:
        return value_of(self.model, self._x, name)

    @property
    def community(self) -> tuple[str, ...]:
        """The populations present. Under a JAX transformation, a mask of them."""
        return community_of(self.model, self._mask)

    @property
    def kind(self) -> str:
        """`"equilibrium"`."""
        return "equilibrium"

    @property
    def mean(self) -> Mapping[str, Any]:
        """The biomass of each variable and population, as for any other attractor."""
        return by_name(self.model, self._x @ self.model._totals.T)

    @property
    def minimum(self) -> Mapping[str, Any]:
        """The same as `mean`."""
        return self.mean

    @property
    def maximum(self) -> Mapping[str, Any]:
        """The same as `mean`."""
        return self.mean

    @property
    def status(self) -> str:
        """`"ok"`, or why the values are NaN. While traced, a number that is 0 for ok."""
        return describe(1 - (self._flags & FOUND), _STATUS)

    @property
    def stable(self) -> bool:
        """Whether all small disturbances die away, invasions by absent populations too."""
        stable = self._flags & STABLE != 0
        return stable if is_traced(stable) or np.ndim(stable) else bool(stable)

    @property
    def jacobian(self) -> Any:
        """The Jacobian of the variables that have an equation, absent ones too."""
        equations = self.model._equations
        if self._is_single():
            return jacobians(equations, np.asarray(self._x)[:, None], self.model._vector[:, None])[
                0
            ]
        p = jnp.stack(jnp.broadcast_arrays(*self.model._values), axis=-1)
        return jnp.vectorize(partial(jacobian_at, equations), signature="(n),(p)->(m,m)")(
            self._x, p
        )

    @property
    def eigenvalues(self) -> Any:
        """Those of the Jacobian, in falling order of their real parts."""
        return self._spectrum(lambda xp, a: xp.sort(xp.linalg.eigvals(a) + 0j)[..., ::-1])

    @property
    def return_rate(self) -> Any:
        """Minus the largest real part of an eigenvalue: positive if the state is stable."""
        return -self.eigenvalues.real.max(-1)

    @property
    def reactivity(self) -> Any:
        """The fastest growth of a disturbance: the largest eigenvalue of `(J + J.T) / 2`."""
        return self._spectrum(lambda xp, a: xp.linalg.eigvalsh((a + a.mT) / 2)).max(-1)

    def to_frame(self) -> pd.DataFrame:
        """A table of one row."""
        return pd.DataFrame([self._row()])

    def _spectrum(self, of: Any) -> Any:
        matrix = self.jacobian
        if not self._is_single():
            return of(jnp, matrix)
        return of(np, matrix) if np.isfinite(matrix).all() else np.full(len(matrix), np.nan)

    def _row(self) -> dict[str, Any]:
        facts = {"community": label(self.community), "stable": self.stable}
        biomass = zip(self.model.variables, np.asarray(self._x).tolist(), strict=True)
        return beside(facts, biomass, "biomass")

    def _labels(self) -> tuple[str, ...]:
        return self.model._names

    def _require_regular(self) -> None:
        if not self._flags & FOUND:
            raise SolveError(f"this equilibrium has no values: {self.status}.")
        if self._flags & EDGE:
            raise SolveError(
                f"the equilibrium of {label(self.community)} lies on a threshold, where its "
                "Jacobian is singular and it has no sensitivity. Move a parameter slightly."
            )

    def _quantities(self, p: Array) -> Array:
        return self.model._totals @ _follow(self.model._equations, self._x, p, self._mask)


def _follow(equations: Equations, x: Array, p: Array, mask: Array) -> Array:
    def residual(x: Array, p: Array, here: Array) -> Array:
        at = jnp.where(here, x + jnp.where(x == 0, TRACE, 0.0), TRACE)
        return jnp.where(here, jnp.stack(equations.balance(at, p)), x)

    here = equations.present(mask)
    return jnp.where(here, implicit(residual, x, p, here), 0.0)


@jax.custom_jvp
def undefined_where(x: Array, singular: Array) -> Array:
    """`x`, with NaN for derivatives where there are none."""
    return x


@undefined_where.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return undefined_where(*primals), tangents[0] * jnp.where(primals[1], jnp.nan, 1.0)


@partial(jax.jit, static_argnums=0)
def _find(equations: Equations, x: Array, p: Array, mask: Array) -> tuple[Array, Array]:
    bits = (mask * (1 << np.arange(len(mask)))).sum()
    x, flags, _ = find_root(equations, WIDE, x[:, None], p[:, None], bits[None])
    return x[:, 0], flags[0]


@partial(jax.jit, static_argnums=0)
def _attach(equations: Equations, x: Array, p: Array, mask: Array, flags: Array) -> Array:
    failed = flags & FOUND == 0
    x = undefined_where(_follow(equations, x, p, mask), failed | (flags & EDGE != 0))
    return jnp.where(failed, jnp.nan, 1.0) * x


def equilibrium(model: Model, near: Any, *, throw: bool = True) -> Equilibrium:
    """The equilibrium that has the same community as `near`, and lies close to it.

    It works under `jit`, `vmap`, `grad` and `jacfwd`, to any order.

    Args:
        model: The model.
        near: An equilibrium, or a dict of biomasses. A population left out is absent.
        throw: If false, and always under a JAX transformation, a failure gives NaN values and a
            reason in `.status` instead of a `SolveError`.
    """
    require_model(model)
    equations, p = model._equations, model._vector
    x = read_state(model, near, "near", guess=True)
    xp = jnp if is_traced((x, p)) else np
    x = xp.asarray(x)
    mask = near._mask if isinstance(near, Equilibrium) else (equations.members & (x > 0)).any(1)
    # Newton's steps are relative, so a variable that was left out needs some size to start from.
    x = xp.where(x == 0, 0.01 * xp.where(x.max() > 0, x.max(), 1.0), x)
    if xp is jnp:
        x, flags = _find(equations, *lax.stop_gradient((x, jnp.asarray(p))), mask)
        return Equilibrium(model, _attach(equations, x, p, mask, flags), mask, flags)

    mask = np.asarray(mask)
    guess = Guesses(np.zeros(1, int), communities.as_bits(mask)[None], x[:, None])
    root = judged(equations, p[:, None], attempt(equations, p[:, None], guess, WIDE))
    if root.has(FOUND)[0]:
        return as_equilibrium(model, root, 0)
    if throw:
        raise SolveError(
            f"no equilibrium of {label(model._community(mask))} near the guess"
            f"{changed_parameters(model, near)}. It may have vanished in a fold, or lost a member; "
            "equilibria(model) lists those that exist."
        )
    return Equilibrium(model, np.full(len(x), np.nan), mask, np.int8(0))


def as_equilibrium(model: Model, roots: Roots, row: int) -> Equilibrium:
    mask = communities.as_mask(model, roots.community[row])
    return Equilibrium(model, roots.x[:, row].copy(), mask, roots.flags[row])


def ranked(roots: Roots) -> list[int]:
    """The rows of one point's roots: by community, and then by their variables in turn."""
    # Rounded, so that a variable that is the same in two roots leaves the order to the next.
    x = roots.x.astype(np.float32).T.tolist()
    return sorted(range(len(roots)), key=lambda k: (communities.order(roots.community[k]), x[k]))


def equilibria(model: Model) -> Results[Equilibrium]:
    """Every non-negative equilibrium, stable or not, ordered by community.

    If the list cannot be trusted to be complete, an `UnresolvedWarning` and its `.unresolved` say
    why. A line of equilibria is represented by one of its points.
    """
    require_model(model, "equilibria")
    search, roots = search_one(model)
    doubt = Doubt(doubts(roots, 1)[0])
    reasons = [DOUBTS[doubt]] if doubt else []
    lines = idle_lines(search, model._vector[:, None], roots)
    if len(lines):
        names = (label(communities.names(model, c)) for c in np.unique(lines.community))
        reasons.append(
            f"the equilibria of {' and of '.join(names)} are not isolated but form a line, since "
            "a member neither gains nor loses at any biomass"
        )
    roots = Roots.join(roots, lines)
    repeats = roots.has(SINGULAR)
    repeats[np.flatnonzero(repeats)[np.unique(roots.community[repeats], return_index=True)[1]]] = 0
    roots = roots[~repeats]
    if reasons:
        warn(f"equilibria is unresolved: {'; '.join(reasons)}.")
    found = [as_equilibrium(model, roots, row) for row in ranked(roots)]
    return Results("Equilibria", found, reasons)


def require_equilibrium(given: Any, caller: str) -> None:
    """Raise unless `given` is one equilibrium, with values."""
    if not isinstance(given, Equilibrium) or not given._is_single():
        raise TypeError(
            f"{caller} takes one equilibrium, such as an item of equilibria(model), outside any "
            f"JAX transformation; got {type(given).__name__}."
        )
    if given.status != "ok":
        raise SolveError(f"this equilibrium has no values: {given.status}.")
