"""The stage-structured biomass model (de Roos and others 2007, 2008), and its usual extensions."""

from functools import cache
from typing import Any

from stagestruct.catalog._arguments import DIVISOR, choice
from stagestruct.ecology.model import Model
from stagestruct.ecology.parts.consumers import Species, Stage, Structured
from stagestruct.ecology.parts.feeding import Diet
from stagestruct.ecology.parts.resources import Chemostat
from stagestruct.ecology.web import web

_BIOMASS, _RATE = "mg/L", "1/day"
# (value, unit). These are the defaults of the model's example in the R package PSPManalysis.
_CONSUMER = {
    "rho": (0.1, _RATE),
    "M": (1.0, _RATE),
    "H": (3.0, _BIOMASS),
    "q": (0.5, ""),
    "sigma": (0.5, ""),
    "T": (0.1, _RATE),
    "z": (0.01, ""),
    "m_C": (0.015, _RATE),
    "m_J": (0.0, _RATE),
    "m_A": (0.0, _RATE),
}
_SUPPLY = (30.0, _BIOMASS)
# Our choice.
_PREDATOR = {
    "a_P": (0.1, "L/(mg day)"),
    "h_P": (1.0, "day"),
    "e_P": (0.5, ""),
    "m_P": (0.1, _RATE),
}


def juvenile_adult(resources: int = 1, predator: str | None = None, **params: Any) -> Model:
    """A consumer `C` with juveniles `J` and adults `A`.

    Args:
        resources: With 1, both stages eat `R`. With 2, juveniles eat `R1` and adults `R2`.
        predator: `"juveniles"` or `"adults"` adds a predator `P` on that stage.
        **params: Values in place of the defaults.
    """
    choice("resources", resources, (1, 2))
    choice("predator", predator, (None, "juveniles", "adults"))
    return _web(resources == 1, predator).replace(**params)


@cache
def _web(shared: bool, predator: str | None) -> Model:
    foods = ["R"] if shared else ["R1", "R2"]
    table = {f"{food}_max": _SUPPLY for food in foods} | _CONSUMER
    # Intake is M R / (H + R) for juveniles, and q times that for adults.
    juvenile = Diet({foods[0]: lambda p: p.M / p.H}, handling=lambda p: 1 / p.M, efficiency="sigma")
    adult = Diet(
        {foods[-1]: lambda p: p.q * p.M / p.H},
        handling=lambda p: 1 / (p.q * p.M),
        efficiency="sigma",
    )
    parts: list[Chemostat | Structured | Species] = [
        *(Chemostat(food, supply=f"{food}_max", dilution="rho") for food in foods),
        Structured(
            "C",
            Stage("J", juvenile, size_ratio="z", mortality="m_J"),
            Stage("A", adult, mortality="m_A"),
            maintenance="T",
            mortality="m_C",
        ),
    ]
    if predator:
        table |= _PREDATOR
        prey = "J" if predator == "juveniles" else "A"
        diet = Diet({prey: "a_P"}, handling="h_P", efficiency="e_P")
        parts.append(Species("P", diet, mortality="m_P"))
    return web(
        *parts,
        params={name: value for name, (value, _) in table.items()},
        bounds=dict.fromkeys(("M", "H", "q"), DIVISOR),
        units={"biomass": _BIOMASS, "time": "day"} | {n: u for n, (_, u) in table.items() if u},
    )
