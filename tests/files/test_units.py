import itertools

import pytest

from stagestruct.files.units import days_in, same_unit

# Each row is one unit, and no two rows are.
UNITS = [
    ["1/day", "1/d", "d-1", "d^-1", "day⁻¹", "d**(-1)", "d^{-1}", "per day", "/days"],
    ["day", "d", "Days"],
    ["1/h", "per hour", "hr−1"],
    ["mg N/L", "mg N L-1", "mgN/l", "mg N·L⁻¹", "mg N per litre"],
    ["mg C/L"],
    ["g N/L"],
    ["µg/L", "μg L-1", "ug/l"],
    ["L/(mg N day)", "L/mg N/d", "L mg N-1 d-1", "L (mg N)-1 d-1", "L (mgN d)⁻¹"],
    ["L/(mg N/day)", "L d/mg N"],
    ["g/m2", "g m-2", "g/m²", "g/m^2"],
    ["g/m3"],
    ["°C", "℃", "deg C", "degrees Celsius"],
    ["1000 g/m2"],
    ["ind./L", "ind L-1"],
]


def test_units_are_the_same_only_within_a_row():
    for (j, row), (k, other) in itertools.combinations_with_replacement(enumerate(UNITS), 2):
        for a, b in itertools.product(row, other):
            assert same_unit(a, b) == (j == k), (a, b)


@pytest.mark.parametrize(
    ("a", "b", "same"),
    [
        ("MG N/L", "mg N/L", True),
        ("Mg/ha", "mg/ha", False),
        ("Mmol N/m²", "mmol N/m²", False),
        ("MMOL/L", "mmol/L", True),
    ],
)
def test_capitals_count_only_where_they_are_a_prefix(a, b, same):
    assert same_unit(a, b) == same


def test_lengths_of_time():
    assert [days_in(unit) for unit in ("weeks", "h", "1/d", "m")] == [7, 1 / 24, None, None]
