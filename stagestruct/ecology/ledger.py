"""The account that the parts of a web write their gains and losses into."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from stagestruct.ecology.equations import Formula
from stagestruct.ecology.limits import NON_NEGATIVE, Interval, Limit, as_number

Coefficient = float | str | Callable[[Any], Any]
"""A number, a parameter's name, or a function of the parameters."""


def evaluate(coefficient: Coefficient, p: Any) -> Any:
    if isinstance(coefficient, str):
        return p[coefficient]
    return coefficient(p) if callable(coefficient) else coefficient


class Ledger:
    """One evaluation of a web's rates: `x' = inflow + (growth - mortality) x` for each variable.

    Losses are kept per unit of biomass, since maturation depends on a stage's total mortality
    even when the stage is empty.
    """

    def __init__(self, y: Any, p: Any) -> None:
        self.y = y
        self.p = p
        self.inflow: dict[str, Any] = defaultdict(float)
        self.growth: dict[str, Any] = defaultdict(float)
        self.mortality: dict[str, Any] = defaultdict(float)
        self.limits: dict[str, Limit] = {}

    def value(self, coefficient: Coefficient, what: str, interval: Interval = NON_NEGATIVE) -> Any:
        """A coefficient's value. Its limit is noted, for the model to check from then on."""
        if isinstance(coefficient, str):
            self.limits[f"{coefficient} {interval}"] = Limit(coefficient, interval)
        elif callable(coefficient):
            self.limits[what] = Limit(what, interval, coefficient)
        else:
            Limit(what, interval).check({what: as_number(what, coefficient)})
        return evaluate(coefficient, self.p)

    def rate(self, name: str) -> Any:
        return self.inflow[name] + (self.growth[name] - self.mortality[name]) * self.y[name]


class Part:
    """A piece of a web. Every part first `_exchange`s, and then every part `_develop`s."""

    def _variables(self) -> tuple[str, ...]:
        return ()

    def _populations(self) -> Mapping[str, tuple[str, ...]]:
        return {}

    def _derived(self, others: tuple[str, ...]) -> Mapping[str, Formula]:
        """Formulas for the variables with no equation; `others` are those that have one."""
        return {}

    def _links(self) -> tuple[tuple[str, str], ...]:
        """Feeding links, as (prey, consumer)."""
        return ()

    def _sources(self) -> tuple[str, ...]:
        """The variables that this part lets grow without eating."""
        return ()

    def _exchange(self, ledger: Ledger) -> None:
        """Enter supply, feeding and mortality."""

    def _develop(self, ledger: Ledger) -> None:
        """Enter what depends on the totals of those: maturation and reproduction."""
