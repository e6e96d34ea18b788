"""The juvenile-adult modules, against their equations solved with SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import stagestruct as ss
from stagestruct.catalog import juvenile_adult


def by_hand(x, p, prey="J"):
    """Rates of R1, R2, J, A and P."""
    R1, R2, J, A, P = x
    intake = p["M"] * R1 / (p["H"] + R1), p["q"] * p["M"] * R2 / (p["H"] + R2)
    vJ, vA = (p["sigma"] * i - p["T"] for i in intake)
    clearance = p["a_P"] / (1 + p["a_P"] * p["h_P"] * (J if prey == "J" else A))
    dJ = p["m_C"] + p["m_J"] + clearance * P * (prey == "J")
    dA = p["m_C"] + p["m_A"] + clearance * P * (prey == "A")
    g = (vJ - dJ) / (1 - p["z"] ** (1 - dJ / vJ)) if vJ > 0 else 0
    return [
        p["rho"] * (p["R1_max"] - R1) - intake[0] * J,
        p["rho"] * (p["R2_max"] - R2) - intake[1] * A,
        max(vA, 0) * A + (vJ - g - dJ) * J,
        g * J + (min(vA, 0) - dA) * A,
        (p["e_P"] * clearance * (J if prey == "J" else A) - p["m_P"]) * P,
    ]


def stable(model):
    return [state for state in ss.equilibria(model) if state.stable]


@pytest.mark.parametrize("predator", ["juveniles", "adults"])
def test_the_rates_on_two_resources(predator):
    model = juvenile_adult(2, predator, m_J=0.01, m_A=0.02, R2_max=20)
    for x in np.random.default_rng(0).uniform(0.2, 6, (10, 5)):
        found = model.rates(dict(zip(model.variables, x, strict=True)))
        expected = by_hand(x, model.params, predator[0].upper())
        assert [float(rate) for rate in found.values()] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("q", "gains", "loses"), [(0.5, "J", "A"), (2.0, "A", "J")])
def test_more_mortality_gives_more_biomass_in_one_stage(q, gains, loses):
    [state] = stable(juvenile_adult(q=q))
    signs = ss.responses(state, "m_C")
    assert (signs[gains], signs[loses], signs["C"]) == (1, -1, -1)

    def biomass(m):
        """From the condition that an individual replaces itself."""

        def production(R):
            return 0.5 * R / (3 + R) - 0.1, 0.5 * q * R / (3 + R) - 0.1

        def surplus(R):
            vJ, vA = production(R)
            return vA / m * 0.01 ** (m / vJ - 1) - 1

        R = brentq(surplus, 0.7501, 30, xtol=1e-14)
        vJ, vA = production(R)
        ratio = (vA - m) / (m - vJ)
        A = 0.1 * (30 - R) * (3 + R) / R / (ratio + q)
        return {"J": ratio * A, "A": A}

    assert [state["J"], state["A"]] == pytest.approx(list(biomass(0.015).values()), rel=1e-9)
    assert biomass(0.016)[gains] > biomass(0.015)[gains]


def test_a_predator_on_juveniles_persists_where_it_cannot_invade():
    model = juvenile_adult(predator="juveniles")
    without, with_predator = stable(model)
    assert (without.community, with_predator.community) == (("C",), ("C", "P"))
    assert ss.invasion_rate(without, "P") < 0
    p = dict(model.params) | {"R1_max": 30, "R2_max": 30}

    def shared(_, x):
        first, second, *rest = by_hand([x[0], *x], p)
        return [first + second - p["rho"] * (30 - x[0]), *rest]

    for P, reached in ((0.01, without), (3.0, with_predator)):
        start = [*(without[name] for name in "RJA"), P]
        end = solve_ivp(shared, (0, 3000), start, "LSODA", rtol=1e-9, atol=1e-12).y[:, -1]
        assert end == pytest.approx([reached[name] for name in "RJAP"], abs=1e-5)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="resources must be 1 or 2"):
        juvenile_adult(3)
    with pytest.raises(ValueError, match="'juveniles' or 'adults'"):
        juvenile_adult(predator="J")
