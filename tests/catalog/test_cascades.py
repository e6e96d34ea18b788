"""Trophic cascades, against Heath, Speirs and Steele (2014)."""

import numpy as np
import pytest

import stagestruct as ss
from stagestruct.catalog import cascade, cascade_strength


def steady(model):
    [state] = [state for state in ss.equilibria(model) if state.stable]
    return state


def regulated(response, kind, intensity):
    return steady(cascade(2, response, **{f"{kind}_{i}": intensity for i in (1, 2)}))


def test_the_table_of_known_answers():
    state = steady(cascade(2, I=1, lambda_2=0.1))
    assert [round(state[f"x{i}"], 8) for i in range(3)] == [2.70156212, 0.37015621, 2.70156212]
    assert ss.press(state, "d").round(8).tolist() == [-0.22176946, 0.22176946, -0.22176946]
    assert ss.press(state, "I").round(8).tolist() == [0.56620614, 0.43379386, 0.56620614]


@pytest.mark.parametrize("response", ["linear", "type2"])
def test_the_rates_are_those_of_the_paper(response):
    random = np.random.default_rng(0)
    model = cascade(4, response)
    p = {name: random.uniform(0.2, 2) for name in model.params}
    x = random.uniform(0.2, 2, 5)
    U = [0.0] * 6
    for i in range(1, 5):
        N = p[f"rho_{i}"] if response == "linear" else p[f"k_{i - 1}"] + x[i - 1]
        U[i] = p[f"a_{i}"] * x[i - 1] * x[i] / (N + p[f"upsilon_{i}"] * x[i])
    expected = [p["I"] - U[1]]
    expected += [
        p[f"eps_{i}"] * U[i] - U[i + 1] - p[f"lambda_{i}"] * x[i] ** 2 for i in range(1, 5)
    ]
    expected[-1] -= p["d"] * x[4]
    found = model.replace(**p).rates({f"x{i}": value for i, value in enumerate(x)})
    assert [float(rate) for rate in found.values()] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("response", ["linear", "type2"])
@pytest.mark.parametrize("case", [1, 3.1, 3.2])
def test_a_regulated_nutrient_gives_an_alternating_cascade(case, response):
    assert ss.responses(steady(cascade(2, response, case=case)), "d").tolist() == [-1, 1, -1]


@pytest.mark.parametrize(("response", "top"), [("linear", 0), ("type2", 1)])
@pytest.mark.parametrize("case", [2.1, 2.2])
def test_regulation_at_the_top_alone_gives_none(case, response, top):
    near = {"x1": 0.13 if response == "linear" else 12.0, "x2": 0.3}
    state = ss.equilibrium(cascade(2, response, case=case), near)
    assert ss.responses(state, "d").tolist() == [0, 1, top]


@pytest.mark.parametrize("response", ["linear", "type2"])
@pytest.mark.parametrize(("case", "middle"), [(4, 0), (5.1, 1), (5.2, 1), (6.1, 1), (6.2, 1)])
def test_enrichment_skips_a_level_unless_the_top_is_regulated(case, middle, response):
    model = cascade(2, response, case=case)
    name = "I" if "I" in model.params else "x0_fixed"
    state = ss.equilibrium(model, {"x0": 1, "x1": 0.2 if response == "linear" else 12, "x2": 0.5})
    assert ss.responses(state, name).tolist() == [1, middle, 1]


def test_strengths_match_their_closed_forms():
    # In case 3.2, x2 = I / d, x1 = d + I and x0 = I / x1.
    expected = {"top_down": np.log2(1.2 / 1.1) - 1, "bottom_up": 1 - np.log2(2 * 1.1 / 2.1)}
    assert cascade_strength(cascade(case="3.2")).to_dict() == pytest.approx(expected, rel=1e-9)
    for case in (1, 3.1):
        assert cascade_strength(cascade(case=case)).tolist() == pytest.approx([0, 0], abs=1e-9)


def test_table_3_for_top_down_strength():
    def strength(*arguments):
        return cascade_strength(regulated(*arguments))["top_down"]

    assert ss.press(steady(cascade()), "d").tolist() == pytest.approx([-1, 1, -1])
    assert strength("linear", "lambda", 1) < -0.1
    assert strength("linear", "upsilon", 1) < -0.1
    assert strength("type2", "lambda", 0) > 0.1
    assert strength("type2", "lambda", 1e-4) > 0.1 > -0.1 > strength("type2", "lambda", 1e-3)
    assert strength("type2", "upsilon", 0.1) > 0.1 > -0.1 > strength("type2", "upsilon", 10)


@pytest.mark.parametrize(
    ("response", "intensities"), [("linear", [0, 1e-3, 1e-2, 0.1]), ("type2", [0, 1e-4, 1e-3])]
)
def test_table_3_for_bottom_up_transmission(response, intensities):
    changes = [ss.press(regulated(response, "lambda", value), "I") for value in intensities]
    assert changes[0]["x1"] == pytest.approx(0, abs=1e-9)
    assert (np.diff([np.ptp(change) for change in changes]) < 0).all()
    uneven = ss.press(regulated(response, "upsilon", 0.1), "I").to_numpy()
    assert np.ptp(uneven) > 0.5


def test_a_chain_with_no_stable_state_has_no_strength():
    with pytest.raises(ss.SolveError, match="0 stable equilibria with all its levels"):
        cascade_strength(cascade(lambda_1=1000))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 0}, "n must be at least 1"),
        ({"case": 2}, "case must be '1', '2.1', '2.2'"),
        ({"case": 1, "nutrient": "constant"}, "in case 1 the nutrient is supplied"),
        ({"rho_1": 0}, "rho_1 must lie in"),
        ({"case": 5.1, "I": 2}, "no parameter 'I'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        cascade(**arguments)
