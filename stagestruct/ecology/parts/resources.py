"""What a web lives on."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

from stagestruct.ecology.limits import POSITIVE
from stagestruct.ecology.parts.ledger import Coefficient, Ledger, Part, evaluate
from stagestruct.equations.user_functions import Formula


@dataclass(frozen=True)
class _Resource(Part):
    name: str

    def _variables(self) -> tuple[str, ...]:
        return (self.name,)


@dataclass(frozen=True)
class Chemostat(_Resource):
    """A resource that flows through: `R' = dilution (supply - R)`, less what is eaten."""

    _: KW_ONLY
    supply: Coefficient
    dilution: Coefficient

    def _exchange(self, ledger: Ledger) -> None:
        dilution = ledger.value(self.dilution, f"the dilution of {self.name}")
        ledger.inflow[self.name] += dilution * ledger.value(
            self.supply, f"the supply of {self.name}"
        )
        ledger.mortality[self.name] += dilution


@dataclass(frozen=True)
class Logistic(_Resource):
    """A living resource: `R' = growth R (1 - R / capacity)`, less what is eaten.

    It can be absent, so it is a population.
    """

    _: KW_ONLY
    growth: Coefficient
    capacity: Coefficient

    def _populations(self) -> Mapping[str, tuple[str, ...]]:
        return {self.name: (self.name,)}

    def _sources(self) -> tuple[str, ...]:
        return (self.name,)

    def _exchange(self, ledger: Ledger) -> None:
        growth = ledger.value(self.growth, f"the growth rate of {self.name}")
        capacity = ledger.value(self.capacity, f"the capacity of {self.name}", POSITIVE)
        ledger.growth[self.name] += growth * (1 - ledger.y[self.name] / capacity)


@dataclass(frozen=True)
class Constant(_Resource):
    """A resource held at `level`, however much of it is eaten. It is a derived variable."""

    _: KW_ONLY
    level: Coefficient

    def _derived(self, others: tuple[str, ...]) -> Mapping[str, Formula]:
        return {self.name: lambda y, p: evaluate(self.level, p)}

    def _exchange(self, ledger: Ledger) -> None:
        ledger.value(self.level, f"the level of {self.name}")


@dataclass(frozen=True)
class NutrientPool(_Resource):
    """The free nutrient of a closed web: `total`, less every variable that has an equation.

    All losses return to it at once. It is a derived variable.
    """

    _: KW_ONLY
    total: Coefficient

    def _derived(self, others: tuple[str, ...]) -> Mapping[str, Formula]:
        return {self.name: lambda y, p: evaluate(self.total, p) - sum(y[v] for v in others)}

    def _exchange(self, ledger: Ledger) -> None:
        ledger.value(self.total, f"the total of {self.name}")
