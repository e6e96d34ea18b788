"""The equations of a model, without its parameter values: what compiled code depends on.

Solvers see only variables that are positive. A signed variable `u` of about the size `s` is held as
`exp(asinh(u / s))`: `held` takes a user's state to theirs, and `shown` takes it back.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from stagestruct.arrays import Array, Scalars, State
from stagestruct.equations.entries import Entries, as_vector
from stagestruct.equations.expressions import graph, structure
from stagestruct.equations.expressions.vectors import functions_for, is_symbolic, replaced
from stagestruct.equations.names import told_apart
from stagestruct.equations.seasons import Seasons
from stagestruct.equations.traced import Traced

# The bits of a signed 64-bit integer, with one to spare.
BITS_IN_A_WORD = 62
# Below this biomass an absorbing population is gone, if its loss per unit is above the second
# number and so comes of dividing by that biomass. It then declines at the third, which stands for
# infinity.
_GONE, _BOUNDLESS, ABSORPTION = 1e-60, 1e15, 1e6

_Names = tuple[str, ...]


def bits_of(count: int) -> Int[Array, " populations"]:
    """Each population's bit in a community. Python's own integers hold any number of them."""
    return np.array([1 << k for k in range(count)], object if count > BITS_IN_A_WORD else np.int64)


@dataclass(frozen=True)
class Roles:
    """What the variables are, as declared or concluded."""

    populations: Mapping[str, _Names] = field(default_factory=dict)
    # With the size of each.
    signed: Mapping[str, float] = field(default_factory=dict)
    absorbing: _Names = ()
    # The populations whose ratios matter however rare they are.
    in_ratios: _Names = ()


class Equations:
    """Rates of change, as functions of the variables and the parameters.

    Two instances are equal if they compute the same thing, whichever Python functions they came
    from. So a model that is built again reuses compiled code, and a function whose global
    variables have changed since does not.

    States list every variable, the derived ones too. A function of a state takes a vector of
    numbers, of tracers or of expressions.
    """

    def __init__(
        self,
        entries: tuple[Entries, Entries],
        derived: _Names,
        graphs: tuple[Traced, Traced],
        roles: Roles,
        seasons: Seasons | None = None,
    ) -> None:
        """`entries` are those of the variables and the parameters. `graphs` are those of the
        rates, and of the state with its derived variables. With `seasons`, the graphs are the
        constant model's, and the functions of a state are those at time 0.
        """
        self.seasons = seasons
        self.entries, self.derived, self.graphs, self.roles = entries, derived, graphs, roles
        self.variables, self.parameters = (own.names for own in entries)
        groups = roles.populations
        self.populations = dict(zip(told_apart(groups), groups.values(), strict=True))
        self.is_derived = np.isin(self.variables, derived)
        self.dynamic = np.flatnonzero(~self.is_derived)
        self.is_signed = np.isin(self.variables, list(roles.signed))
        self.signed = np.flatnonzero(self.is_signed)
        self._sizes = np.array([roles.signed[self.variables[k]] for k in self.signed])
        self.is_absorbing = np.isin(self.variables, roles.absorbing)
        self.in_ratios = np.isin(list(groups), roles.in_ratios)
        # members[k, i] says whether variable i belongs to population k.
        self.members = np.zeros((len(groups), len(self.variables)), bool)
        for row, stages in zip(self.members, groups.values(), strict=True):
            row[list(map(entries[0].place, stages))] = True
        # Whether two variables belong to one population.
        self.together = self.members.T @ self.members
        self.bits = bits_of(len(groups))
        self.layout = repr((self.variables, self.parameters, derived, self.populations))
        if roles.signed or roles.absorbing:
            self.layout += repr((sorted(roles.signed.items()), sorted(roles.absorbing)))
        self.layout += seasons.fingerprint if seasons else ""
        text = self.layout + "".join(traced.fingerprint for traced in graphs)
        self.fingerprint = hashlib.sha256(text.encode()).hexdigest()
        self._key = self.fingerprint, roles.in_ratios

    def with_roles(self, roles: Roles) -> "Equations":
        return Equations(self.entries, self.derived, self.graphs, roles, self.seasons)

    @property
    def forced(self) -> Seasons:
        """The seasons, for code that is reached only if there are any."""
        assert self.seasons
        return self.seasons

    @cached_property
    def constant(self) -> "Equations":
        """Without the seasons."""
        entries = self.entries[0], self.forced.constant
        return Equations(entries, self.derived, self.graphs, self.roles)

    @cached_property
    def averaged(self) -> "Equations":
        """With the forcing at its mean, and the pulses spread over the season.

        Its equilibria are guesses of the seasonal cycles. Without seasons it is the same.
        """
        if not (seasons := self.seasons):
            return self
        x = graph.inputs(len(self.variables))
        q = seasons.averaged(graph.inputs(len(self.parameters), len(x)))
        rates, state = (list(own(x, q[: len(seasons.constant.names)])) for own in self.graphs)
        for pulse in seasons.pulses:
            for k, value in zip(pulse.places, pulse.values(x, q), strict=True):
                if not self.is_derived[k]:
                    rates[k] = rates[k] + (value - x[k]) * (len(pulse.phases) / seasons.period)
        graphs = Traced(self.entries, rates, {}), Traced(self.entries, state, {})
        return Equations(self.entries, self.derived, graphs, self.roles)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return Equations, (self.entries, self.derived, self.graphs, self.roles, self.seasons)

    @property
    def has_graph(self) -> bool:
        return all(traced.outputs is not None for traced in self.graphs)

    @property
    def is_symbolic(self) -> bool:
        """Whether it is computed from its graph, and not from JAX's program on whole arrays."""
        needs_it = bool(self.roles.in_ratios or self.seasons)
        return needs_it or all(traced.program is None for traced in self.graphs)

    def shown(self, x: Float[Array, "variables ..."]) -> Float[Array, "variables ..."]:
        if not len(self.signed):
            return x
        w = (x := as_vector(x))[self.signed]
        with np.errstate(all="ignore"):
            return replaced(x, self.signed, (w - 1 / w) * self._column(self._sizes / 2, w))

    def held(self, x: Float[Array, "variables ..."]) -> Float[Array, "variables ..."]:
        if not len(self.signed):
            return x
        xp, u = functions_for(x), (x := as_vector(x))[self.signed]
        u = u / self._column(self._sizes, u)
        far = xp.abs(u) + xp.sqrt(u * u + 1)
        return replaced(x, self.signed, xp.where(xp.greater(0.0, u), 1 / far, far))

    def stretch(self, x: Float[Array, "variables ..."]) -> Float[Array, "variables ..."]:
        """The derivative of each shown variable by the one that is held."""
        w = as_vector(x)[self.signed]
        slopes = (1 + 1 / (w * w)) * self._column(self._sizes / 2, w)
        return replaced(np.ones((len(x), *w.shape[1:])), self.signed, slopes)

    @staticmethod
    def _column(values: np.ndarray, like: Array) -> np.ndarray:
        return values.reshape(-1, *[1] * (like.ndim - 1))

    def complete(self, x: Scalars, p: Scalars) -> State:
        """The state with its derived variables computed from the others."""
        if not self.derived:
            return np.array(x, object) if is_symbolic(x) else as_vector(x)
        if self.seasons:
            return self.constant.complete(x, self.seasons.at(0.0, p))
        derived = np.flatnonzero(self.is_derived)
        values = self.graphs[1](self.shown(x), p)
        return (
            replaced(as_vector(x), derived, self.held(values)[derived])
            if len(self.signed)
            else values
        )

    def written_rates(self, shown: Scalars, p: Scalars) -> State:
        """The rates as the user wrote them, at a state in the user's terms."""
        p = self.seasons.at(0.0, p) if self.seasons else p
        return self.graphs[0](self.graphs[1](shown, p) if self.derived else shown, p)

    def rates(self, x: Scalars, p: Scalars) -> State:
        """Rates of change. Derived variables in `x` are ignored, and their rates are 0."""
        return self._for_solvers(self.written_rates(self.shown(x), p), x)

    def balance(self, x: Scalars, p: Scalars) -> State:
        """What vanishes at an equilibrium, with derived variables as unknowns of their own.

        A solver can then keep a small nutrient pool positive, as it does any other variable.
        """
        rates, derived = (
            self._for_solvers(self.graphs[0](self.shown(x), p), x),
            np.flatnonzero(self.is_derived),
        )
        return replaced(rates, derived, self.complete(x, p)[derived] - as_vector(x)[derived])

    def _for_solvers(self, rates: State, x: Scalars) -> State:
        if len(self.signed):
            rates = rates / self.stretch(x)
        if len(places := np.flatnonzero(self.is_absorbing)):
            xp, y, own = functions_for(rates, x), as_vector(x)[places], rates[places]
            sudden = xp.where(xp.greater(xp.abs(own), _BOUNDLESS * y), -ABSORPTION * y, own)
            rates = replaced(rates, places, xp.where(xp.greater(y, _GONE), own, sudden))
        return rates

    @cached_property
    def expressions(self) -> list[graph.Node]:
        """The written rates, in terms of the dynamic variables and then the parameters."""
        count = len(self.variables)
        x, p = graph.inputs(count), graph.inputs(len(self.parameters), count)
        return list(self.written_rates(np.array(x, object), p))

    def unread(self) -> list[str]:
        """The parameters, or whole arrays of them, that enter no rate and no derived variable."""
        read = set().union(*(traced.read(1) for traced in self.graphs))
        if self.seasons:
            return self.seasons.unread(read)
        return [name for k, name in enumerate(self.entries[1].shapes) if k not in read]

    def factors_out(self, group: _Names) -> bool:
        """Whether the form of a group's rates shows that they vanish with it."""
        places = set(map(self.entries[0].place, group))
        return self.has_graph and structure.vanish([self.expressions[k] for k in places], places)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the equilibria of each community solve a linear system, as Lotka-Volterra's do.

        The rates of populations then are linear per capita, and all others as they stand.
        """
        if not self.has_graph or len(self.signed) or (self.members.sum(1) > 1).any():
            return False
        count, living = len(self.variables), self.members.any(0)
        x, p = graph.inputs(count), graph.inputs(len(self.parameters), count)
        rates = np.array([graph.as_node(rate) for rate in self.balance(np.array(x, object), p)])
        return (
            structure.degree(list(rates[living]), range(count)) <= 2
            and structure.degree(list(rates[~living]), range(count)) <= 1
        )

    def resident(self, community: Bool[Array, "... populations"]) -> Bool[Array, "... variables"]:
        """Mask of the resources, and of the variables of a community's members."""
        return ~(~community[..., None] & self.members).any(-2)


@lru_cache(maxsize=256)
def with_ratios(equations: Equations, zeros: tuple[int, ...]) -> Equations:
    """Knowing its ratios, while the parameters at these places are 0: `K + x + y` is one then."""
    if not equations.has_graph:
        return equations
    living = set(np.flatnonzero(equations.members.any(0)).tolist())
    zero = {len(equations.variables) + k for k in zeros}
    found = structure.in_ratios(equations.expressions, living, zero)
    mask = equations.members[:, list(found)].any(1) | equations.in_ratios
    names = tuple(name for name, is_in in zip(equations.populations, mask, strict=True) if is_in)
    if names == equations.roles.in_ratios:
        return equations
    return equations.with_roles(replace(equations.roles, in_ratios=names))
