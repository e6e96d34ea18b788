"""A predator and two prey, solved from their energetics (Marshall and Essington 2011)."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from numbers import Real
from typing import Any

import pandas as pd

from stagestruct.catalog._arguments import DIVISOR, choice
from stagestruct.ecology.model import Model
from stagestruct.ecology.parts.consumers import Species
from stagestruct.ecology.parts.feeding import Diet
from stagestruct.ecology.parts.flows import Ricker
from stagestruct.ecology.parts.resources import Logistic
from stagestruct.ecology.web import web
from stagestruct.states.equilibria.equilibrium import Equilibrium, equilibrium

_GIVEN = {"r_1": 1.0, "r_2": 1.0, "K_1": 1.0, "K_2": 1.0, "mu": 0.1, "m": 0.2}
_SOLVED = ("a_1", "a_2", "alpha", "beta")
_CONSUMPTION = (0.05, 0.05)
# A state exactly at a limit must not fail by rounding.
_ROUNDING = 1e-14


def energetics(
    consumption: Sequence[float] = _CONSUMPTION,
    predator: float = 1.0,
    control: Sequence[str] = ("strong", "weak"),
    C_max: float | None = None,
    *,
    prey: Sequence[float] | None = None,
    recruitment_share: float | None = None,
    **params: Any,
) -> Model:
    """Logistic prey `B1` and `B2` and a Ricker predator `P`, steady at an observed state.

    Args:
        consumption: The biomass of each prey that is eaten per unit of time.
        predator: The predator's biomass.
        control: Two biomasses of a prey produce what is eaten. `"strong"` control takes the
            lower, and `"weak"` the upper.
        C_max: The predator's greatest intake per unit of its biomass. With none, feeding is linear.
        prey: The biomass of each prey, in place of `control`. `r_1` and `r_2` are then solved for.
        recruitment_share: The share of the predator's gains that comes from recruitment. Its
            mortality `m` is then solved for.
        **params: `r_1`, `r_2`, `K_1`, `K_2`, `mu` and `m` enter the solution. Any other value
            replaces the solved one, and so moves the steady state.
    """
    return _solved(consumption, predator, control, C_max, prey, recruitment_share, params)[0]


def energetics_equilibrium(
    consumption: Sequence[float] = _CONSUMPTION,
    predator: float = 1.0,
    control: Sequence[str] = ("strong", "weak"),
    C_max: float | None = None,
    *,
    prey: Sequence[float] | None = None,
    recruitment_share: float | None = None,
    **params: Any,
) -> Equilibrium:
    """The observed steady state of `energetics`, which may be one of several, and unstable."""
    return equilibrium(
        *_solved(consumption, predator, control, C_max, prey, recruitment_share, params)
    )


def energetics_sweep(
    over: str,
    values: Iterable[float],
    consumption: Sequence[float] = _CONSUMPTION,
    **arguments: Any,
) -> pd.DataFrame:
    """The return rate, reactivity and biomasses of the observed state, solved anew for each value.

    Args:
        over: `"per_capita"`, the total consumption per unit of predator, which sets the predator's
            biomass; `"diet_share"`, the share of prey 1 in the total consumption; or
            `"recruitment_share"`.
        values: Its values.
        consumption: As for `energetics`. Its total is the same in every row.
        **arguments: The other arguments of `energetics`.
    """
    choice("over", over, ("per_capita", "diet_share", "recruitment_share"))
    if (taken := {"per_capita": "predator"}.get(over, over)) in arguments:
        raise ValueError(f"a sweep over {over} sets {taken}: leave that out.")
    total = sum(_amount("consumption", c, zero=True) for c in _pair("consumption", consumption))
    index = pd.Index([_amount(over, v, zero=over != "per_capita") for v in values], name=over)
    rows = []
    for value in index:
        scenario: dict[str, Any] = {"consumption": consumption}
        if over == "per_capita":
            scenario["predator"] = total / value
        elif over == "recruitment_share":
            scenario[over] = value
        elif value <= 1:
            scenario["consumption"] = (value * total, (1 - value) * total)
        else:
            raise ValueError(f"diet_share must lie in [0, 1]; got {value:g}.")
        try:
            state = energetics_equilibrium(**scenario, **arguments)
        except ValueError as error:
            raise ValueError(f"at {over}={value:g}, {error}") from None
        rows.append([state.return_rate, state.reactivity, state["B1"], state["B2"], state["P"]])
    return pd.DataFrame(rows, index, ["return_rate", "reactivity", "B1", "B2", "P"], float)


def _solved(
    consumption: Sequence[float],
    predator: float,
    control: Sequence[str],
    C_max: float | None,
    prey: Sequence[float] | None,
    share: float | None,
    params: Mapping[str, Any],
) -> tuple[Model, dict[str, float]]:
    """The model and its steady state, by eqs. 3, 5, 7 and 9 of the paper."""
    for option, value, names in (
        ("prey", prey, ["r_1", "r_2"]),
        ("recruitment_share", share, ["m"]),
    ):
        if value is not None and (both := [name for name in names if name in params]):
            raise ValueError(f"{option}= solves for {both[0]}: give one or the other.")
    p = {n: _amount(n, params.get(n, v), zero=n in ("mu", "m")) for n, v in _GIVEN.items()}
    eaten = [_amount("consumption", c, zero=True) for c in _pair("consumption", consumption)]
    total, predator = sum(eaten), _amount("predator", predator)
    state = {"P": predator}

    searching = 1.0
    if C_max is not None:
        p["C_max"] = _amount("C_max", C_max)
        searching -= total / (C_max * predator)
        if searching <= _ROUNDING:
            raise ValueError(
                f"the predator cannot eat that much: the total consumption must be below "
                f"C_max * predator = {C_max * predator:g}; got {total:g}."
            )
    for j, (taken, kind) in enumerate(zip(eaten, _pair("control", control), strict=True), 1):
        choice("control", kind, ("strong", "weak"))
        if taken == 0 and (kind == "strong" or prey is not None):
            raise ValueError(
                f"prey {j} is not eaten, so it can only be at its capacity, under weak control."
            )
        if prey is None:
            biomass = _controlled(j, taken, kind, p[f"r_{j}"], p[f"K_{j}"])
        else:
            biomass, capacity = _amount("prey", _pair("prey", prey)[j - 1]), p[f"K_{j}"]
            if biomass >= capacity:
                raise ValueError(
                    f"prey {j} produces nothing unless it is below its capacity K_{j} = "
                    f"{capacity:g}; got {biomass:g}."
                )
            p[f"r_{j}"] = taken / (biomass * (1 - biomass / capacity))
        state[f"B{j}"] = biomass
        p[f"a_{j}"] = taken / (biomass * predator * searching)

    growth = p["mu"] * total / predator
    if share is not None:
        if _amount("recruitment_share", share, zero=True) >= 1:
            raise ValueError(f"recruitment_share must be below 1; got {share:g}.")
        p["m"] = growth / (1 - share)
    if growth > p["m"] * (1 + _ROUNDING):
        raise ValueError(
            "the predator would gain more from food than it loses: mu * total consumption must not "
            f"exceed m * predator = {p['m'] * predator:g}; got {growth * predator:g}."
        )
    # Recruitment peaks at the steady state, so it does not enter the state's stability.
    p |= {"beta": 1 / predator, "alpha": max(p["m"] - growth, 0.0) * math.e}
    return _web(C_max is not None).replace(**(p | dict(params))), state


def _controlled(j: int, eaten: float, control: str, growth: float, capacity: float) -> float:
    """The biomass at which a logistic prey produces what is eaten."""
    most = growth * capacity / 4
    if eaten > most * (1 + _ROUNDING):
        raise ValueError(
            f"prey {j} cannot produce that much: its consumption must not exceed "
            f"r_{j} * K_{j} / 4 = {most:g}; got {eaten:g}."
        )
    upper = capacity * (1 + math.sqrt(max(1 - eaten / most, 0.0))) / 2
    # The lower root from the product of the two, which loses no digits when little is eaten.
    return upper if control == "weak" else eaten * capacity / (growth * upper)


def _pair(name: str, given: Any) -> list[Any]:
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != 2:
        raise ValueError(f"{name} takes two values, one for each prey; got {given!r}.")
    return list(given)


def _amount(name: str, value: Any, zero: bool = False) -> float:
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}.")
    if not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        raise ValueError(f"{name} must be {'0 or more' if zero else 'positive'}; got {value}.")
    return float(value)


@cache
def _web(saturating: bool) -> Model:
    handling = (lambda p: 1 / p.C_max) if saturating else None
    own = {"C_max": DIVISOR} if saturating else {}
    diet = Diet({"B1": "a_1", "B2": "a_2"}, efficiency="mu", handling=handling)
    return web(
        Logistic("B1", growth="r_1", capacity="K_1"),
        Logistic("B2", growth="r_2", capacity="K_2"),
        Species("P", diet, mortality="m"),
        Ricker("P", rate="alpha", crowding="beta"),
        params=dict.fromkeys([*_GIVEN, *_SOLVED, *own], 1.0),
        bounds=own,
    )
