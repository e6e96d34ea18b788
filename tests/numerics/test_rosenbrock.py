"""RODAS's coefficients against the order conditions (Hairer and Wanner 1996, section IV.7)."""

import numpy as np
import pytest

from stagestruct.numerics import rosenbrock

# The coefficients have 16 digits, and some are near 35.
ROUNDING = 3e-14


def standard_form():
    """Alpha, Gamma, and the weights of the solution, of its embedded pair and of dense output."""
    a, c = np.zeros((2, 6, 6))
    a[1:, :5], c[1:, :5] = rosenbrock._A, rosenbrock._C
    gamma = np.linalg.inv(np.eye(6) / rosenbrock._GAMMA - c)
    solution, embedded = a[5] + np.eye(6)[5], a[5]
    dense = np.pad(rosenbrock._DENSE, ((0, 0), (0, 1)))
    return a @ gamma, gamma, solution @ gamma, embedded @ gamma, dense @ gamma


def conditions(alpha, gamma):
    """For each tree: its order, its elementary weights, and its density."""
    beta, one = alpha + gamma, np.ones(6)
    c = alpha @ one
    return [
        (1, one, 1),
        (2, beta @ one, 2),
        (3, c**2, 3),
        (3, beta @ beta @ one, 6),
        (4, c**3, 4),
        (4, c * (alpha @ beta @ one), 8),
        (4, beta @ c**2, 12),
        (4, beta @ beta @ beta @ one, 24),
    ]


def test_the_solution_has_order_four_and_its_pair_order_three():
    alpha, gamma, solution, embedded, _ = standard_form()
    for order, weights, density in conditions(alpha, gamma):
        assert solution @ weights == pytest.approx(1 / density, abs=ROUNDING)
        if order < 4:
            assert embedded @ weights == pytest.approx(1 / density, abs=ROUNDING)


@pytest.mark.parametrize("s", [0.2, 0.5, 0.7])
def test_dense_output_has_order_three(s):
    alpha, gamma, solution, _, (first, second) = standard_form()
    between = s * (solution + (1 - s) * (first + s * second))
    for order, weights, density in conditions(alpha, gamma)[:4]:
        assert between @ weights == pytest.approx(s**order / density, abs=ROUNDING / 4)


def test_the_stiffest_modes_are_damped_in_one_step():
    alpha, gamma, solution, *_ = standard_form()
    assert 1 - solution @ np.linalg.solve(alpha + gamma, np.ones(6)) == pytest.approx(0, abs=1e-12)
