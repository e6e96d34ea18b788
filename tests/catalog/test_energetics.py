"""The energetics model, against Marshall and Essington (2011)."""

import math

import numpy as np
import pytest

import stagestruct as ss
from stagestruct.catalog import energetics, energetics_equilibrium, energetics_sweep


@pytest.mark.parametrize(
    ("eaten", "predator", "C_max", "return_rate", "reactivity"),
    [
        (0.05, 1, None, 0.12156635, -0.04922064),
        (0.05, 1, 0.8, 0.01754041, 0.00868301),
        (0.05, 0.25, 0.8, -0.15624922, 0.21806969),
        (0.1, 1, 0.8, 0.05414941, 0.00484819),
    ],
)
def test_the_table_of_known_answers(eaten, predator, C_max, return_rate, reactivity):
    model = energetics((eaten, eaten), predator, C_max=C_max)
    [state] = [s for s in ss.equilibria(model) if abs(s["P"] - predator) < 1e-9]
    assert (round(state.return_rate, 8), round(state.reactivity, 8)) == (return_rate, reactivity)


@pytest.mark.parametrize("C_max", [None, 0.9])
@pytest.mark.parametrize(
    "options",
    [
        {"control": ("weak", "strong"), "r_1": 2.0, "K_2": 3.0, "mu": 0.3, "m": 0.4},
        {"prey": (0.3, 1.5), "K_2": 2.0},
        {"recruitment_share": 0.6},
    ],
)
def test_the_solved_model_has_the_observed_fluxes(options, C_max):
    state = energetics_equilibrium((0.07, 0.11), 0.6, C_max=C_max, **options)
    p, B, P = state.model.params, np.array([state["B1"], state["B2"]]), state["P"]
    met = np.array([p["a_1"], p["a_2"]]) * B
    assert pytest.approx(0.6, rel=1e-12) == P
    assert met * P / (1 + met.sum() / (C_max or np.inf)) == pytest.approx([0.07, 0.11], rel=1e-12)
    if "control" in options:
        assert B[0] > p["K_1"] / 2
        assert B[1] < p["K_2"] / 2
    if "prey" in options:
        assert B.tolist() == pytest.approx(options["prey"], rel=1e-12)
    if "recruitment_share" in options:
        recruits = p["alpha"] * P * math.exp(-p["beta"] * P)
        assert recruits / (recruits + p["mu"] * 0.18) == pytest.approx(0.6, rel=1e-12)


def test_the_predator_alone_can_be_the_stable_state():
    model = energetics(a_1=2.0, a_2=2.0)
    [state] = [state for state in ss.equilibria(model) if state.stable]
    p = model.params
    assert state.community == ("P",)
    assert state["P"] == pytest.approx(math.log(p["alpha"] / p["m"]) / p["beta"])


def test_saturation_makes_high_per_capita_consumption_unstable():
    """Fig. 3."""
    values = np.linspace(0.02, 0.7, 18)
    linear = energetics_sweep("per_capita", values)
    saturating = energetics_sweep("per_capita", values, C_max=0.8)
    assert (linear.return_rate > 0).all()
    assert 0 < linear.return_rate.argmax() < len(values) - 1
    assert linear.reactivity.argmax() == len(values) - 1
    assert saturating.return_rate.is_monotonic_decreasing
    assert saturating.reactivity.is_monotonic_increasing
    assert (saturating.return_rate < 0).mean() > 0.5


def test_saturation_reverses_the_effect_of_diet():
    """Fig. 4."""

    def sweep(**options):
        return energetics_sweep("diet_share", np.linspace(0.03, 0.99, 25), (0.1, 0.1), **options)

    free = sweep(C_max=0.8)
    assert free.return_rate.is_monotonic_increasing
    assert free.reactivity.is_monotonic_decreasing
    linear = sweep(prey=(0.1, 0.9))
    assert (linear.reactivity < 0).all()
    assert linear.return_rate.loc[:0.9].is_monotonic_increasing
    assert linear.return_rate.iloc[-1] < linear.return_rate.max() / 5
    saturating = sweep(prey=(0.1, 0.9), C_max=0.8)
    assert saturating.reactivity.iloc[0] < 0 < saturating.reactivity.iloc[-1]
    assert saturating.return_rate.iloc[0] > 0 > saturating.return_rate.iloc[-1]


def test_recruitment_stabilises_until_it_dominates():
    """Fig. 5."""
    shares = [0, 0.3, 0.8, 0.99]
    table = energetics_sweep("recruitment_share", shares, (0.1, 0.1), predator=0.75, C_max=0.8)
    assert (table.return_rate > 0).tolist() == [False, False, True, False]
    assert table.reactivity.is_monotonic_decreasing
    assert (table.reactivity > 0).all()


def test_consumption_may_equal_the_greatest_production():
    assert energetics_equilibrium((0.25, 0.05))["B1"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"consumption": (0.05, 0.3)}, r"r_2 \* K_2 / 4 = 0.25; got 0.3"),
        ({"predator": 0.125, "C_max": 0.8}, r"below C_max \* predator = 0.1; got 0.1"),
        ({"predator": 0.04}, r"m \* predator = 0.008; got 0.01"),
        ({"prey": (0.1, 1.0)}, "below its capacity K_2 = 1"),
        ({"recruitment_share": 1}, "must be below 1"),
        ({"recruitment_share": 0.5, "m": 0.1}, "solves for m"),
        ({"prey": (0.1, 0.9), "r_2": 2}, "solves for r_2"),
        ({"consumption": (0, 0.1)}, "prey 1 is not eaten"),
        ({"consumption": 0.1}, "two values"),
        ({"control": ("strong", "Weak")}, "'strong' or 'weak'"),
        ({"predator": float("nan")}, "predator must be positive"),
    ],
)
def test_an_impossible_state_is_refused_with_its_limit(arguments, message):
    with pytest.raises(ValueError, match=message):
        energetics(**arguments)


def test_a_sweep_says_at_which_value_it_fails():
    with pytest.raises(ValueError, match=r"at per_capita=0.9, the predator cannot eat that much"):
        energetics_sweep("per_capita", [0.1, 0.9], C_max=0.8)
