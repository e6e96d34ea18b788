"""What is concluded from the equations, and the cautions that name a cure."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import stagestruct as ss
from tests.examples import only


def test_a_cell_quota_is_no_population():
    def rates(y, p):
        uptake, growth = 2 * y.R / (1 + y.R), 1 - 0.1 / y.Q
        return {
            "R": p.d * (2 - y.R) - uptake * y.X,
            "Q": uptake - growth * y.Q,
            "X": (growth - p.d) * y.X,
        }

    model = ss.ode(rates, ["R", "Q", "X"], {"d": 0.5})
    assert list(model.populations) == ["X"]
    (state,) = ss.attractors(model)
    assert [state[v] for v in "RQX"] == pytest.approx([1 / 19, 0.2, 185 / 19])
    (washout,) = ss.thresholds(model, "d", (0.1, 1))
    assert (washout.value, washout.side) == (pytest.approx(40 / 43), "below")


def test_gompertz_growth_is_still_a_population():
    model = ss.ode(lambda y, p: {"x": y.x * jnp.log(p.K / y.x)}, ["x"], {"K": 2.0})
    assert list(model.populations) == ["x"]
    assert only(ss.equilibria(model), stable=True)["x"] == pytest.approx(2)
    run = ss.simulate(model, {"x": 1e-200}, [0, 1])
    assert np.log(run["x"][-1] / 2) == pytest.approx(np.log(1e-200 / 2) / np.e)


def test_variables_that_vanish_only_together_are_one_population():
    def rates(y, p):
        return {
            "S": 0.02 * (1 - y.S) - p.b * y.S * y.I,
            "E": p.b * y.S * y.I - 45.645 * y.E,
            "I": 45.625 * y.E - 73.02 * y.I,
            "R": 73 * y.I - 0.02 * y.R,
        }

    model = ss.ode(rates, ["S", "E", "I", "R"], {"b": 500.0})
    assert model.populations == {"E_I": ("E", "I")}
    assert "stage of E_I" in repr(model)
    (invasion,) = ss.thresholds(model, "b", (10, 600))
    assert (invasion.value, invasion.side) == (pytest.approx(45.645 * 73.02 / 45.625), "above")
    assert only(ss.equilibria(model), stable=True).community == ("E_I",)


def test_each_strain_is_a_population_of_its_own():
    def rates(y, p):
        found = {"S": 1 - y.S - sum(p.b * y.S * y[f"I{k}"] for k in "12")}
        for k in "12":
            found |= {
                f"E{k}": p.b * y.S * y[f"I{k}"] - y[f"E{k}"],
                f"I{k}": y[f"E{k}"] - int(k) * y[f"I{k}"],
            }
        return found

    model = ss.ode(rates, ["S", "E1", "E2", "I1", "I2"], {"b": 3.0})
    assert list(model.populations) == ["E1_I1", "E2_I2"]


def coral(y, p):
    turf = 1 - y.M - y.C
    return {
        "M": y.M * (0.1 * y.C - p.g / (y.M + turf) + 0.8 * turf),
        "C": y.C * (turf - 0.44 - 0.1 * y.M),
    }


@pytest.mark.parametrize(
    ("rates", "variables", "cure"),
    [
        (
            lambda y, p: {"a": p.g * y.b - y.a, "b": y.a - p.g * y.b},
            "ab",
            r"conserved=\{'total': \['a', 'b'\]\}",
        ),
        (
            lambda y, p: {"a": -p.g * y.a * y.b + 1e6 * y.b, "b": 1e-6 * p.g * y.a * y.b - y.b},
            "ab",
            r"'b': 1000000",
        ),
        (
            lambda y, p: {"u": p.g - y.u - y.n, "n": y.n * (1 - y.n)},
            "un",
            r"signed=\['u'\].*absorbing=\['u'\]",
        ),
        (lambda y, p: {"x": y.x * (1 - y.x) - p.g}, "x", r"absorbing=\['x'\]"),
        (coral, "MC", r"pole where M \+ 1 - M - C is 0.*derived="),
    ],
    ids=["sum", "weighted sum", "trait", "catch", "pole"],
)
def test_a_caution_names_the_cure_and_the_model_is_accepted(rates, variables, cure):
    with pytest.warns(UserWarning, match=cure) as caught:
        model = ss.ode(rates, list(variables), {"g": 0.3})
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert str(caught[0].message) in repr(model)


def test_the_cure_of_a_pole_leaves_two_stable_states_and_no_warning():
    with pytest.warns(UserWarning, match="pole"):
        plain = ss.ode(coral, ["M", "C"], {"g": 0.3})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = ss.attractors(plain)
    assert all("derived=" in str(warning.message) for warning in caught)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cured = ss.ode(coral, ["M", "C"], {"g": 0.3}, derived={"T": lambda y, p: 1 - y.M - y.C})
        for states in (found, ss.attractors(cured)):
            assert [[s["M"], s["C"]] for s in states] == [
                pytest.approx([0.625, 0]),
                pytest.approx([0, 0.56]),
            ]


@pytest.mark.parametrize("hill", [1, 1.2, 2, 3, "n"])
def test_feeding_with_a_greatest_intake_and_any_hill_exponent(hill):
    diet = ss.Diet(
        {"a": 0.7, "b": 0.3},
        max_intake=8,
        half_saturation="H",
        hill=hill,
        interference=0.4,
        efficiency=0.5,
    )
    model = ss.web(
        *(ss.Logistic(name, growth=1, capacity=2) for name in "ab"),
        ss.Species("c", diet, mortality=0.3),
        params={"H": 0.6} | ({"n": 1.5} if hill == "n" else {}),
    )
    n, (a, b, c) = 1.5 if hill == "n" else hill, (0.4, 1.1, 0.2)
    eaten = (
        8
        * c
        * np.array([0.7 * a**n, 0.3 * b**n])
        / (0.6**n * (1 + 0.4 * c) + 0.7 * a**n + 0.3 * b**n)
    )
    known = [a * (1 - a / 2) - eaten[0], b * (1 - b / 2) - eaten[1], 0.5 * eaten.sum() - 0.3 * c]
    assert list(map(float, model.rates({"a": a, "b": b, "c": c}).values())) == pytest.approx(known)
    assert np.isfinite(ss.sensitivity(only(ss.equilibria(model), community=("a", "c")))).all(
        axis=None
    )
    assert np.isfinite(ss.simulate(model, {"a": 1, "c": 0.1}, [0, 5], stiff=True)["c"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_intake": 1}, "give both"),
        ({"max_intake": 1, "half_saturation": 1, "handling": 1}, "not both"),
        ({"hill": 2, "response": "type3", "handling": 1}, "not both"),
        ({"hill": 0.5, "handling": 1}, "Hill exponent of c must lie in"),
    ],
)
def test_a_diet_that_says_too_much_or_too_little_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ss.web(
            ss.Logistic("a", growth=1, capacity=1), ss.Species("c", ss.Diet({"a": 1}, **options))
        )
