"""Making a model from equations."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stagestruct.ecology.limits import as_number, is_traced
from stagestruct.ecology.model import Model, assemble
from stagestruct.ecology.system import Facts
from stagestruct.equations.derivatives import evaluate
from stagestruct.equations.equations import Equations, Formula, Rates
from stagestruct.equations.names import index_of, require_distinct

# States at which a group is tested for staying at zero. Any one with a flow into it decides.
_PROBES = 96


def ode(
    rates: Rates,
    variables: Sequence[str],
    params: Mapping[str, Any] | None = None,
    *,
    populations: Mapping[str, Sequence[str]] | None = None,
    resources: Sequence[str] | None = None,
    derived: Mapping[str, Formula] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    units: Mapping[str, str] | None = None,
) -> Model:
    """A model from the equations of any system whose variables stay non-negative.

    Args:
        rates: `rates(y, p)` returns a dict with the rate of change of each variable. It reads
            variables and parameters as `y.x` and `p.q` (or `y["x"]`), and uses `jax.numpy`.
        variables: The names of the variables.
        params: The value of each parameter.
        populations: Groups of variables that stay at zero together, as in `{"C": ["J", "A"]}`.
            Any other variable is a population of its own if it stays at zero once it is zero,
            whatever the parameters, and otherwise a resource.
        resources: Variables to treat as resources, even if they stay at zero.
        derived: Variables with a formula `f(y, p)` and no equation, such as the nutrient pool
            of a closed web. They must not be negative.
        bounds: Least and greatest allowed values of parameters, as in `{"q": (0, 1)}`.
        units: For labels: the unit of any parameter or variable, of `"time"`, and of
            `"biomass"` in general.
    """
    if not callable(rates) or not _takes_two(rates):
        raise TypeError(f"rates must be a function of (y, p), with no time; got {rates!r}.")
    if isinstance(variables, str) or not len(variables):
        raise ValueError(f"variables must be a list of names, as in ['x', 'y']; got {variables!r}.")
    params = {name: as_number(name, value) for name, value in (params or {}).items()}
    derived = dict(derived or {})
    groups = {n: (s,) if isinstance(s, str) else tuple(s) for n, s in (populations or {}).items()}
    dynamic = tuple(variables)
    names = (*dynamic, *derived)
    require_distinct("parameter", params)
    require_distinct("variable or population", [*names, *(n for n in groups if groups[n] != (n,))])
    declared = [*(v for stages in groups.values() for v in stages), *(resources or ())]
    require_distinct("stage or resource", declared)
    for name in declared:
        index_of("variable", name, dynamic)

    plain = Equations.traced(rates, names, tuple(params), derived, {})
    candidates = groups | {v: (v,) for v in dynamic if v not in declared}
    closed = _stay_at_zero(plain, list(candidates.values()), params, bounds or {})
    found = {n: s for (n, s), stays in zip(candidates.items(), closed, strict=True) if stays}
    for name, stages in groups.items():
        if not stages or name not in found:
            raise ValueError(
                f"{name!r} is no population: its variables ({', '.join(stages)}) do not stay at "
                "zero once all of them are zero."
            )
    ordered = dict(sorted(found.items(), key=lambda item: min(map(names.index, item[1]))))
    return assemble(plain.with_populations(ordered), params, bounds, units, Facts())


def _takes_two(function: Rates) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        return False
    return True


def _stay_at_zero(
    equations: Equations,
    groups: list[tuple[str, ...]],
    params: Mapping[str, Any],
    bounds: Mapping[str, tuple[float, float]],
) -> list[bool]:
    """Whether each group's rates vanish with it: by their form, or else wherever they are tried."""
    random = np.random.default_rng(0)
    size = len(equations.variables)
    x = 10 ** (random.uniform(-9, 9, (_PROBES, 1)) + random.uniform(-2, 2, (_PROBES, size)))
    x[::2] = random.uniform(0, 1, x[::2].shape)
    # Away from the defaults, since an immigration rate may be 0 today.
    given = np.array([1.0 if is_traced(v) or v == 0 else v for v in params.values()])
    p = given * 10 ** random.uniform(-1, 1, (_PROBES, len(given)))
    p[::3] = given * random.uniform(0.5, 1, p[::3].shape)
    for k, name in enumerate(params):
        p[:, k] = np.clip(p[:, k], *bounds.get(name, (-np.inf, np.inf)))

    def vanishes_at_the_probes(group: tuple[str, ...]) -> bool:
        inside = np.isin(equations.variables, group)
        rates = evaluate(Equations.rates, equations, np.where(inside, 0.0, x).T, p.T)[inside]
        return bool((rates[np.isfinite(rates)] == 0).all())

    return [equations.factors_out(group) or vanishes_at_the_probes(group) for group in groups]
