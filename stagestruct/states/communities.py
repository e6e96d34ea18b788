"""Communities as bits: population `k` of the model is bit `k`, of an integer of any length."""

from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Int

from stagestruct.arrays import Array
from stagestruct.ecology.system import System
from stagestruct.equations.equations import BITS_IN_A_WORD, bits_of
from stagestruct.states.starvation import Needs, Ranges, proved_needs, ranges_of

# Each is searched from several starts, so more would take minutes for one parameter set.
_MOST_COMMUNITIES = 2**17
# With seasons each has its own runs and branches of cycles, whose cost grows with the variables.
_MOST_WITH_SEASONS, _MOST_VARIABLES_WITH_SEASONS = 2**6, 12
# A large web that only a proof brings within the limit is left to runs, unless this is quicker.
_MOST_IN_PLACE_OF_RUNS = 2**11
# With fewer populations a proof costs more than it saves: at one parameter set, and at many.
_FEWEST_AT_A_POINT, _FEWEST_IN_RANGES = 8, 4


def as_mask(system: System, community: Int[Array, "..."] | int) -> Bool[Array, "... populations"]:
    """Which populations are present."""
    bits = system.equations.bits
    return np.asarray(community, bits.dtype)[..., None] & bits != 0


def as_bits(mask: Bool[Array, "... populations"]) -> Int[Array, "..."]:
    bits = bits_of(np.shape(mask)[-1])
    return np.asarray(np.asarray(mask) @ bits, bits.dtype)


def names(system: System, community: int) -> tuple[str, ...]:
    return system.community(as_mask(system, community))


def order(community: int) -> tuple[int, list[int]]:
    """Sort key: by size, and then in the model's order."""
    community = int(community)
    return community.bit_count(), [k for k in range(community.bit_length()) if community >> k & 1]


def possible(system: System, ranges: Ranges | None = None) -> Int[Array, " communities"]:
    """Every community in which no member lacks all its food, in rising order of bits.

    It holds within the `ranges`, or else at the model's own values. Of a large seasonal web, it has
    only the empty one and the whole.
    """
    count = len(system.populations)
    if system.equations.seasons and not can_all_be_tried(system) and count <= BITS_IN_A_WORD:
        return np.unique([0, 2**count - 1])
    found = _possible(tuple(system.populations), _needs(system, ranges))
    if found is None:
        raise ValueError(
            f"this web of {len(system.populations)} populations is too large for a search that "
            f"tries every community: the limits are {_MOST_COMMUNITIES:,} possible communities (17 "
            f"populations that can all live alone) and {BITS_IN_A_WORD} populations. Use simulate, "
            "attractors or thresholds, which follow the states that runs reach."
        )
    return found


def can_all_be_tried(system: System, ranges: Ranges | None = None) -> bool:
    populations = tuple(system.populations)
    found = _possible(populations, system.facts.needs)
    if found is None:
        found = _possible(populations, _needs(system, ranges))
        if found is None or len(found) > _MOST_IN_PLACE_OF_RUNS:
            return False
    return not system.equations.seasons or (
        len(found) <= _MOST_WITH_SEASONS and len(system.variables) <= _MOST_VARIABLES_WITH_SEASONS
    )


def _needs(system: System, ranges: Ranges | None) -> Needs:
    """As the parts of a web state them; for any other model, as its equations prove them."""
    fewest = _FEWEST_AT_A_POINT if ranges is None else _FEWEST_IN_RANGES
    if system.facts.needs or not fewest <= len(system.populations) <= BITS_IN_A_WORD:
        return system.facts.needs
    return proved_needs(
        system.equations, ranges_of(system.p[:, None]) if ranges is None else ranges
    )


@lru_cache(maxsize=32)
def _possible(populations: tuple[str, ...], needs: Needs) -> Int[Array, " communities"] | None:
    if len(populations) > BITS_IN_A_WORD:
        return None
    bit = {name: 1 << k for k, name in enumerate(populations)}
    food = {bit[name]: sum(bit[prey] for prey in eats) for name, eats in needs}
    found, waiting = np.zeros(1, np.int64), list(bit.values())
    while waiting:
        # Prey before their consumers, so that the list is cut as it grows.
        undecided = sum(waiting)
        member = min(waiting, key=lambda b: (food.get(b, 0) & undecided & ~b).bit_count())
        waiting.remove(member)
        if len(found) > _MOST_COMMUNITIES:
            break
        found = np.concatenate([found, found | member])
        for consumer, prey in food.items():
            if not prey & sum(waiting):
                found = found[(found & consumer == 0) | (found & prey != 0)]
    return np.sort(found) if len(found) <= _MOST_COMMUNITIES else None
