"""Diets and their functional responses."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

from stagestruct.arrays import Scalar
from stagestruct.ecology.limits import NON_NEGATIVE, Interval
from stagestruct.ecology.parts.ledger import SHARE, Coefficient, Ledger, Recycle, is_zero, shares
from stagestruct.equations.names import unknown

_RESPONSES = ("linear", "type1", "type2", "type3")
PerPrey = Coefficient | Mapping[str, Coefficient]


@dataclass(frozen=True)
class Diet:
    """What a consumer eats. A unit of it takes prey `i` at the rate

        attack_i x_i**n / (1 + sum_j attack_j handling_j x_j**n + interference y)

    where `y` is the biomass of the species or stage that has the diet.

    Args:
        attack: The attack (clearance) rate on each prey: a resource, a species or a stage.
        efficiency: The share of intake that becomes the consumer's biomass; one for all prey, or
            one for each.
        handling: The handling time; one for all prey, or one for each.
        response: `"linear"` or `"type1"` (no handling), `"type2"` (n = 1) or `"type3"` (n = 2).
            Left out, it is type 2 if there is a handling time, and linear if not.
        interference: How much consumers hinder one another (Beddington-DeAngelis), per unit of
            their biomass.
        recycle: The resource that takes what is eaten but not assimilated, or a dict with the
            share that each takes. The rest leaves the web.
    """

    attack: Mapping[str, Coefficient]
    _: KW_ONLY
    efficiency: PerPrey = 1.0
    handling: PerPrey | None = None
    response: str | None = None
    interference: Coefficient = 0.0
    recycle: Recycle = None

    def __post_init__(self) -> None:
        if not isinstance(self.attack, Mapping):
            raise TypeError(
                f"a Diet takes a dict of prey and attack rates, as in {{'R': 'a'}}; "
                f"got {self.attack!r}."
            )
        if self.response is not None and self.response not in _RESPONSES:
            raise ValueError(unknown("response", self.response, _RESPONSES, "a Diet"))
        if self.response in ("linear", "type1") and self.handling is not None:
            raise ValueError("a linear response has no handling time; use response='type2'.")
        if self.response in ("type2", "type3") and self.handling is None:
            raise ValueError(f"a {self.response} response needs a handling time: give handling=.")
        shares(self.recycle)
        for what, given in (("efficiency", self.efficiency), ("handling", self.handling)):
            if isinstance(given, Mapping) and set(given) != set(self.attack):
                raise ValueError(
                    f"{what} names the prey {sorted(given)}, but the diet has "
                    f"{sorted(self.attack)}."
                )

    def _feed(self, consumer: str, ledger: Ledger) -> None:
        """Enter the consumer's growth and the mortality that it causes."""

        def of(given: PerPrey, what: str, prey: str, interval: Interval = NON_NEGATIVE) -> Scalar:
            coefficient = given[prey] if isinstance(given, Mapping) else given
            return ledger.value(coefficient, f"the {what} of {consumer} on {prey}", interval)

        y = ledger.y
        clearance = {prey: of(self.attack, "attack rate", prey) for prey in self.attack}
        if self.response == "type3":
            clearance = {prey: rate * y[prey] for prey, rate in clearance.items()}
        busy: Scalar | None = None
        if self.handling is not None:
            busy = sum(
                c * y[k] * of(self.handling, "handling time", k) for k, c in clearance.items()
            )
        if not is_zero(self.interference):
            hindered = ledger.value(self.interference, f"the interference of {consumer}")
            busy = hindered * y[consumer] + (0.0 if busy is None else busy)
        if busy is not None:
            searching = ledger.named("searching", consumer, 1 / (1 + busy))
            clearance = {prey: rate * searching for prey, rate in clearance.items()}
        for prey, rate in clearance.items():
            ledger.growth[consumer] += of(self.efficiency, "efficiency", prey) * rate * y[prey]
            ledger.mortality[prey] += rate * y[consumer]
        if self.recycle:
            waste = sum(
                (1 - of(self.efficiency, "efficiency", prey, SHARE)) * rate * y[prey]
                for prey, rate in clearance.items()
            )
            ledger.recycle(self.recycle, waste * y[consumer], f"the waste of {consumer}")


def require_diet(name: str, diet: object) -> None:
    if not isinstance(diet, Diet):
        raise TypeError(
            f"the diet of {name} must be a Diet, as in Diet({{'R': 'a'}}); got {diet!r}."
        )
