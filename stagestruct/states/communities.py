"""Communities as bits: population `k` of the model is bit `k`."""

from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Int

from stagestruct.arrays import Array
from stagestruct.ecology.system import System

# Each is searched from several starts, so more would take minutes for one parameter set.
_MOST_COMMUNITIES = 2**17
# The bits of a signed 64-bit integer, with one to spare.
_MOST_POPULATIONS = 62


def as_mask(system: System, community: Int[Array, "..."] | int) -> Bool[Array, "... populations"]:
    """Which populations are present."""
    return (np.asarray(community)[..., None] >> np.arange(len(system.populations))) & 1 == 1


def as_bits(mask: Bool[Array, "... populations"]) -> Int[Array, "..."]:
    return np.asarray(mask) @ (1 << np.arange(np.shape(mask)[-1]))


def names(system: System, community: int) -> tuple[str, ...]:
    return system.community(as_mask(system, community))


def order(community: int) -> tuple[int, list[int]]:
    """Sort key: by size, and then in the model's order."""
    community = int(community)
    return community.bit_count(), [k for k in range(community.bit_length()) if community >> k & 1]


def possible(system: System) -> Int[Array, " communities"]:
    """Every community in which no member lacks all its food, in rising order of bits."""
    return _possible(tuple(system.populations), system.facts.needs)


@lru_cache(maxsize=32)
def _possible(
    populations: tuple[str, ...], needs: tuple[tuple[str, frozenset[str]], ...]
) -> Int[Array, " communities"]:
    bit = {name: 1 << k for k, name in enumerate(populations)}
    food = {bit[name]: sum(bit[prey] for prey in eats) for name, eats in needs}
    found, waiting = np.zeros(1, np.int64), list(bit.values())
    while waiting:
        # Prey before their consumers, so that the list is cut as it grows.
        undecided = sum(waiting)
        member = min(waiting, key=lambda b: (food.get(b, 0) & undecided & ~b).bit_count())
        waiting.remove(member)
        if len(found) > _MOST_COMMUNITIES or len(populations) > _MOST_POPULATIONS:
            break
        found = np.concatenate([found, found | member])
        for consumer, prey in food.items():
            if not prey & sum(waiting):
                found = found[(found & consumer == 0) | (found & prey != 0)]
    if len(found) > _MOST_COMMUNITIES or len(populations) > _MOST_POPULATIONS:
        raise ValueError(
            f"this web of {len(populations)} populations is too large to search: the limits are "
            f"{_MOST_COMMUNITIES:,} possible communities (17 populations that can all live alone) "
            f"and {_MOST_POPULATIONS} populations. Use simulate, and equilibrium from where a run "
            "ends; or merge populations; or build the model with web, which skips the communities "
            "in which a consumer has no food."
        )
    return np.sort(found)
