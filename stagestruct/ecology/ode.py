"""Making a model from equations."""

import inspect
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from stagestruct.arrays import is_traced
from stagestruct.ecology.conserved import Sums, implied_by
from stagestruct.ecology.diagnosis import cautions
from stagestruct.ecology.limits import as_number, as_value, require_whole
from stagestruct.ecology.model import (
    MOST_VARIABLES,
    Model,
    assemble,
    checked_entries,
    parameter_entries,
    read_bounds,
)
from stagestruct.ecology.populations import find_populations
from stagestruct.ecology.probes import Probes
from stagestruct.ecology.system import Facts, System
from stagestruct.equations.entries import Entries
from stagestruct.equations.equations import Roles
from stagestruct.equations.names import require_distinct
from stagestruct.equations.user_functions import Formula, Rates, traced_equations


def ode(
    rates: Rates,
    variables: Sequence[str | tuple[str, int]],
    params: Mapping[str, Any] | None = None,
    *,
    populations: Mapping[str, Sequence[str]] | None = None,
    resources: Sequence[str] | None = None,
    derived: Mapping[str, Formula] | None = None,
    signed: Sequence[str] | Mapping[str, float] | None = None,
    absorbing: Sequence[str] | None = None,
    conserved: Sums | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    units: Mapping[str, str] | None = None,
) -> Model:
    """A model from its equations.

    A warning names the option to use if they conserve a sum, have a pole, or can push a variable
    below zero.

    Args:
        rates: `rates(y, p)` returns a dict with the rate of change of each variable. It reads
            variables and parameters as `y.x` and `p.q` (or `y["x"]`), and uses `jax.numpy`.
        variables: The names of the variables. `("N", 25)` is a vector, whose entries are `"N[0]"`
            to `"N[24]"`.
        params: The value of each parameter: a number, or an array with entries such as `"A[0,1]"`.
        populations: Groups of variables that stay at zero together, as in `{"C": ["J", "A"]}`.
            Any other variable is a population of its own if it stays at zero once it is zero,
            whatever the parameters. Those that do so only together form one, named as in `E_I`.
            The rest are resources.
        resources: Variables to treat as resources, even if they stay at zero.
        derived: Variables with a formula `f(y, p)` and no equation, such as the nutrient pool
            of a closed web. They must not be negative.
        signed: Variables that may be negative, such as a trait or a temperature. If one is far
            from 1 in size, give a dict with the rough size of each.
        absorbing: Populations that can reach zero in finite time, and are then lost for good.
        conserved: Sums that equal a parameter, as in `{"N": ["S", "I", "R"]}`. A dict in place of
            the list gives weights. One variable of each sum becomes derived.
        bounds: Least and greatest allowed values of parameters, as in `{"q": (0, 1)}`.
        units: For labels: the unit of any parameter or variable, of `"time"`, and of
            `"biomass"` in general.
    """
    if not callable(rates) or not _takes_two(rates):
        raise TypeError(f"rates must be a function of (y, p), with no time; got {rates!r}.")
    if isinstance(variables, str) or not len(variables):
        raise ValueError(f"variables must be a list of names, as in ['x', 'y']; got {variables!r}.")
    params = {name: as_value(name, value) for name, value in (params or {}).items()}
    derived = dict(derived or {})
    entries = _read_variables(variables, derived), parameter_entries(params)
    dynamic = Entries("variable", {v: s for v, s in entries[0].shapes.items() if v not in derived})
    groups = {name: _entries_of(dynamic, stages) for name, stages in (populations or {}).items()}
    named = [n for n in groups if groups[n] != (n,)]
    require_distinct("variable or population", [*entries[0].shapes, *named])
    resources, lost = _entries_of(dynamic, resources), _entries_of(dynamic, absorbing)
    sizes = _read_signed(entries[0], signed)
    stages = [
        v for name, group in groups.items() for v in group if not (group == (name,) and v in lost)
    ]
    require_distinct("stage or resource", [*stages, *resources])
    _require_one_role(stages, resources, lost, sizes)
    groups = {name: group for name, group in groups.items() if name not in lost}

    def probes_of(implied: Mapping[str, Formula]) -> Probes:
        roles = Roles(signed=sizes, absorbing=lost)
        equations = traced_equations(rates, *entries, derived, roles, implied)
        return Probes(
            System(tuple(params.values()), equations, Facts(read_bounds(equations, bounds)))
        )

    probes = probes_of({})
    found, totals = find_populations(probes, groups, resources), {}
    if conserved:
        implied = implied_by(conserved, probes, {v for group in found.values() for v in group})
        probes = probes_of(dict(implied.values()))
        totals = {name: total for total, (name, _) in implied.items()}
        found = find_populations(probes, groups, resources)
    equations = probes.equations.with_roles(replace(probes.equations.roles, populations=found))
    # Under a JAX transformation the parameters have no values to judge by.
    notes = (
        () if is_traced(params) else cautions(Probes(replace(probes.system, equations=equations)))
    )
    facts = Facts(totals=tuple(totals.items()), cautions=tuple(notes))
    model = assemble(equations, params, bounds, units, facts)
    for note in notes:
        warnings.warn(f"{note}.", stacklevel=2)
    return model


def _read_variables(variables: Sequence[Any], derived: Mapping[str, Formula]) -> Entries:
    shapes: list[tuple[str, tuple[int, ...]]] = []
    for item in variables:
        if isinstance(item, tuple | list) and len(item) == 2:
            lengths = item[1] if isinstance(item[1], tuple) else (item[1],)
            shapes.append(
                (item[0], tuple(require_whole(f"the length of {item[0]}", n, 1) for n in lengths))
            )
        else:
            shapes.append((item, ()))
    require_distinct("variable or population", [*(name for name, _ in shapes), *derived])
    return checked_entries("variable", dict(shapes) | dict.fromkeys(derived, ()), MOST_VARIABLES)


def _entries_of(variables: Entries, names: str | Iterable[str] | None) -> tuple[str, ...]:
    names = [names] if isinstance(names, str) else names or ()
    return tuple(entry for name in names for entry in variables.of(name))


def _read_signed(variables: Entries, given: Any) -> dict[str, float]:
    sizes = (
        given if isinstance(given, Mapping) else dict.fromkeys(_entries_of(variables, given), 1.0)
    )
    for name, size in sizes.items():
        if as_number(f"the size of {name}", size) <= 0:
            raise ValueError(
                f"signed takes the rough size of {name}, which is positive; got {size}."
            )
    return {entry: float(size) for name, size in sizes.items() for entry in variables.of(name)}


def _require_one_role(
    stages: Sequence[str], resources: Sequence[str], absorbing: Sequence[str], signed: Iterable[str]
) -> None:
    for name in absorbing:
        if name in (*stages, *resources, *signed):
            raise ValueError(
                f"{name} is absorbing, and so a population by itself: it cannot also be a stage, "
                "a resource or signed."
            )
    for name in set(stages) & set(signed):
        raise ValueError(f"{name} is signed, so it cannot belong to a population.")


def _takes_two(function: Rates) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        return False
    return True
