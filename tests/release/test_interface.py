"""A program written against a release keeps working: additions pass, and removals fail."""

import copy
import json

import pytest

from tests.examples import DATA
from tests.release.interface import breaks, interface, signature

RELEASED = json.loads((DATA / "interface-0.1.0.json").read_text())


def test_all_that_was_released_is_still_there():
    assert breaks(RELEASED, interface()) == []


@pytest.mark.parametrize(
    "path",
    [
        ("names", "stagestruct.press"),
        ("names", "stagestruct.bifurcations.branch.Branch"),
        ("names", "stagestruct.Threshold", "attributes", "invader"),
        ("names", "stagestruct.SolveError", "bases", "RuntimeError"),
        ("results", "thresholds", "attributes", "unresolved"),
        ("results", "gap", "attributes", "place"),
        ("programs", "stagestruct", "commands", "scan", "flags", "--store"),
        ("programs", "python -m diamond", "arguments", "1", "choices", "A2.1.1"),
        ("built-in models", "pentagon"),
    ],
    ids=lambda path: path[-1],
)
def test_a_removal_is_a_break_and_an_addition_is_none(path):
    place = smaller = copy.deepcopy(RELEASED)
    for key in path[:-1]:
        place = place[key]
    del place[path[-1]]
    (found,) = breaks(RELEASED, smaller)
    assert found.endswith(f"{path[-1]} is gone")
    assert breaks(smaller, RELEASED) == []


@pytest.mark.parametrize(
    ("later", "is_break"),
    [
        (lambda a, b=1, *, c=2, d=3: None, False),
        (lambda a=0, b=1, c=2: None, False),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, d=3, b=1, *, c=2: None, True),
        (lambda a, b=5, *, c=2: None, True),
        (lambda a, b, *, c=2: None, True),
        (lambda x, b=1, *, c=2: None, True),
        (lambda a, b=1, *, c=2, d: None, True),
    ],
)
def test_a_signature_may_only_grow(later, is_break):
    assert bool(breaks(signature(lambda a, b=1, *, c=2: None), signature(later))) == is_break
