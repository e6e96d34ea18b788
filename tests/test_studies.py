"""The two studies: their named thresholds, their figures, and the command that writes them."""

import jax
import numpy as np
import pytest

import diamond
import pentagon
import stagestruct as ss

SMALL_ALGAE_SUPERIOR = {"a_RPS": 1.1079, "h_RPS": 0.9091, "a_RPL": 0.3711, "h_RPL": 1.0}


def values(named):
    return {name: found.value for name, found in named.items()}


# From AUTO-07p, refined to 40 digits, and from the reduction to one unknown.
@pytest.mark.parametrize(
    ("q_C", "expected"),
    [
        (0.5, {"I_C": 0.115, "I_P2": 23 / 75, "Co": 23 / 75, "E_P1": 0.38}),
        (0.45, {"I_C": 0.11692559, "Co": 0.2713638112, "E_P1": 0.3149660858, "I_P2": 0.343536832}),
        (0.3, {"I_C": 0.17190189, "Co": 0.209943142, "E_P1": 0.3444543855}),
        (0.0, {"Co": 0.1806790831}),
    ],
)
def test_the_diamonds_named_lines(q_C, expected):
    found = values(diamond.named_thresholds(diamond.stage_structured(q_C=q_C)))
    assert list(found) == ["I_P1", *expected]
    assert found == pytest.approx({"I_P1": 0.005} | expected, abs=5e-9)


@pytest.mark.parametrize("q_C", [0.2, 0.49, 0.525, 0.55, 0.9])
def test_Co_is_the_least_enrichment_with_an_equilibrium_of_all(q_C):
    model = diamond.stage_structured(q_C=q_C)
    least = diamond.named_thresholds(model)["Co"].value

    def coexist(R_max):
        return any(len(e.community) == 3 for e in ss.equilibria(model.replace(R_max=R_max)))

    assert coexist(1.001 * least)
    assert not any(coexist(share * least) for share in (0.6, 0.9, 0.999))


def test_a_line_above_the_range_is_left_out():
    assert list(diamond.named_thresholds(diamond.stage_structured(), up_to=0.2)) == ["I_P1", "I_C"]
    assert list(pentagon.named_thresholds(pentagon.web(m_TC=0.41))) == ["PL"]


def test_named_thresholds_refuse_another_web():
    with pytest.raises(TypeError, match="takes a diamond"):
        diamond.named_thresholds(pentagon.web())
    with pytest.raises(TypeError, match="takes a pentagon"):
        pentagon.named_thresholds(pentagon.web)


def break_even(p, link, loss):
    """The food at which a type 2 consumer just makes up for a loss rate."""
    return loss / (p[f"a_{link}"] * (p[f"e_{link}"] - loss * p[f"h_{link}"]))


def surplus_of_PL(p):
    """The square bracket of appendix A3.2."""
    uptake = p["a_RPL"] * break_even(p, "RPS", p["m_PS"])
    return p["e_RPL"] * uptake / (1 + p["h_RPL"] * uptake) - p["m_PL"]


def appendix_A3_2(p, n):
    """Equations 1, 3, 9 or 14, and 19 to 24."""
    R_PL, R_PS = break_even(p, "RPL", p["m_PL"]), break_even(p, "RPS", p["m_PS"])
    PL = break_even(p, "PLTC", p["m_TC"]) ** (1 / n)
    TC = surplus_of_PL(p) * (1 / (p["a_PLTC"] * PL ** (n - 1)) + p["h_PLTC"] * PL)
    Z = p["m_C"] + p["a_CTC"] * 0 ** (n - 1) * TC / (1 + p["a_PLTC"] * p["h_PLTC"] * PL**n)
    R_totPS = R_PS + PL + TC
    return {"PL": R_PL, "TC": R_PL + PL, "PS": R_totPS, "C": R_totPS + break_even(p, "PSC", Z)}


@pytest.mark.parametrize(("response", "n"), [("linear", 1), ("type2", 1), ("type3", 2)])
def test_the_closed_forms_of_appendix_A3_2(response, n):
    published, random = pentagon.web(response), np.random.default_rng(32)
    models = [published.replace(m_TC=m_TC) for m_TC in (0.005, 0.05, 0.1, 0.2, 0.3, 0.38)]
    for _ in range(6):
        factors = {k: random.uniform(0.75, 1) for k in published.params}
        models.append(published.replace(**{k: v * factors[k] for k, v in published.params.items()}))
    for model in models:
        found, expected = values(pentagon.named_thresholds(model)), appendix_A3_2(model.params, n)
        assert list(found) == list(expected)
        assert found == pytest.approx(expected, rel=1e-10, abs=0)


def test_small_algae_invade_soonest_at_the_mortality_of_equation_18():
    model = pentagon.web("type3")
    p, near = model.params, pentagon.named_thresholds(model)["PS"]
    m_TC = p["e_PLTC"] * surplus_of_PL(p) / (1 + 2 * p["h_PLTC"] * surplus_of_PL(p))
    slope = jax.grad(lambda m: ss.threshold(model.replace(m_TC=m), near).value)
    assert m_TC == pytest.approx(0.051847, abs=5e-7)
    assert slope(m_TC - 1e-10) < 0 < slope(m_TC + 1e-10)


def test_superior_small_algae_assemble_the_other_way():
    named = pentagon.named_thresholds(pentagon.web(**SMALL_ALGAE_SUPERIOR))
    assert list(named) == ["PS", "C", "PL", "TC"]
