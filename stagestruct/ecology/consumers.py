"""Populations that eat: with one variable, or with one for each life stage."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise

import jax.numpy as jnp

from stagestruct.ecology.feeding import Diet, require_diet
from stagestruct.ecology.ledger import Coefficient, Ledger, Part
from stagestruct.ecology.limits import RATIO
from stagestruct.ecology.maturation import maturation_rate


@dataclass(frozen=True)
class Species(Part):
    """An unstructured population: `x' = (assimilated intake - mortality) x`, less what is eaten."""

    name: str
    diet: Diet
    _: KW_ONLY
    mortality: Coefficient = 0.0

    def __post_init__(self) -> None:
        require_diet(self.name, self.diet)

    def _variables(self) -> tuple[str, ...]:
        return (self.name,)

    def _populations(self) -> Mapping[str, tuple[str, ...]]:
        return {self.name: (self.name,)}

    def _links(self) -> tuple[tuple[str, str], ...]:
        return tuple((prey, self.name) for prey in self.diet.attack)

    def _exchange(self, ledger: Ledger) -> None:
        self.diet._feed(self.name, ledger)
        ledger.mortality[self.name] += ledger.value(self.mortality, f"the mortality of {self.name}")


@dataclass(frozen=True)
class Stage:
    """A life stage of a `Structured` population.

    Args:
        name: The variable that holds its biomass.
        diet: What it eats.
        size_ratio: Body size on entering the stage over that on leaving it, between 0 and 1.
            The last stage does not grow, and has none.
        mortality: Added to the population's mortality.
        maintenance: Added to the population's maintenance rate.
    """

    name: str
    diet: Diet
    _: KW_ONLY
    size_ratio: Coefficient | None = None
    mortality: Coefficient = 0.0
    maintenance: Coefficient = 0.0

    def __post_init__(self) -> None:
        require_diet(self.name, self.diet)


class Structured(Part):
    """A population of two or more stages, youngest first.

    A stage's net production is its assimilated intake less maintenance. Every stage but the last
    grows on it, and matures at `maturation_rate`, with its total mortality, predation included.
    The last stage turns it into biomass of the first. A stage with negative net production loses
    biomass at that rate, and neither matures nor reproduces.
    """

    def __init__(
        self,
        name: str,
        *stages: Stage,
        maintenance: Coefficient = 0.0,
        mortality: Coefficient = 0.0,
    ) -> None:
        if not all(isinstance(stage, Stage) for stage in stages):
            raise TypeError(f"the stages of {name} must each be a Stage.")
        if len(stages) < 2:
            raise ValueError(f"{name} needs at least two stages; for one, use Species.")
        for stage in stages[:-1]:
            if stage.size_ratio is None:
                raise ValueError(f"the stage {stage.name} of {name} matures: give its size_ratio=.")
        if stages[-1].size_ratio is not None:
            raise ValueError(
                f"{stages[-1].name} is the last stage of {name}, so it reproduces and does not "
                "grow: leave out its size_ratio."
            )
        self.name = name
        self.stages = stages
        self.maintenance = maintenance
        self.mortality = mortality

    def _variables(self) -> tuple[str, ...]:
        return tuple(stage.name for stage in self.stages)

    def _populations(self) -> Mapping[str, tuple[str, ...]]:
        return {self.name: self._variables()}

    def _links(self) -> tuple[tuple[str, str], ...]:
        return tuple((prey, stage.name) for stage in self.stages for prey in stage.diet.attack)

    def _exchange(self, ledger: Ledger) -> None:
        for stage in self.stages:
            stage.diet._feed(stage.name, ledger)
            for owner in (self, stage):
                of = f"of {owner.name}"
                ledger.growth[stage.name] -= ledger.value(
                    owner.maintenance, f"the maintenance {of}"
                )
                ledger.mortality[stage.name] += ledger.value(owner.mortality, f"the mortality {of}")

    def _develop(self, ledger: Ledger) -> None:
        def move(source: str, target: str, rate: object) -> None:
            ledger.growth[source] -= rate
            ledger.inflow[target] += rate * ledger.y[source]

        for stage, older in pairwise(self.stages):
            assert stage.size_ratio is not None
            ratio = ledger.value(stage.size_ratio, f"the size ratio of {stage.name}", RATIO)
            rate = maturation_rate(ledger.growth[stage.name], ledger.mortality[stage.name], ratio)
            move(stage.name, older.name, rate)
        adult = self.stages[-1].name
        production = ledger.growth[adult]
        move(adult, self.stages[0].name, jnp.where(production > 0, production, 0.0))
