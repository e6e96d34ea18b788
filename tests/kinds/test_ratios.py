"""Rates that depend on the ratios of rare populations."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit

import stagestruct as ss
from tests.examples import only


def ratio_dependent(**params):
    def rates(y, p):
        eaten = y.x * y.y / (p.K + y.x + y.y)
        return {"x": y.x * (1 - y.x) - p.a * eaten, "y": eaten - y.y / 2}

    return ss.ode(rates, ["x", "y"], {"a": 1.6, "K": 0.0} | params)


def logarithms(a, start, until):
    def field(t, u):
        share = expit(u[0] - u[1])
        return [1 - np.exp(u[0]) - a * (1 - share), share - 0.5]

    return solve_ivp(field, (0, until), np.log(start), "LSODA", rtol=1e-12, atol=1e-12).y[:, -1]


@pytest.mark.parametrize("stiff", [False, True])
def test_two_populations_fall_together_however_far(stiff):
    run = ss.simulate(ratio_dependent(), {"x": 0.01, "y": 1.0}, [0, 1000], stiff=stiff)
    ends = run["x"][-1], run["y"][-1]
    assert ends == pytest.approx(np.exp(logarithms(1.6, [0.01, 1], 1000)), rel=1e-6, abs=0)
    assert ends == pytest.approx((3.06e-263, 7.88e-218), rel=2e-3, abs=0)


def test_a_parameter_that_is_set_to_zero_later_makes_a_ratio_too():
    run = ss.simulate(ratio_dependent(K=0.1).replace(K=0), {"x": 0.01, "y": 1.0}, [0, 1000])
    assert run["x"][-1] == pytest.approx(3.06e-263, rel=2e-3, abs=0)


@pytest.mark.usefixtures("each_path")
@pytest.mark.parametrize(
    ("a", "communities"), [(1.2, [("x", "y")]), (1.6, [(), ("x", "y")]), (1.8, [()]), (2.5, [()])]
)
def test_joint_extinction_is_an_attractor(a, communities):
    found = ss.attractors(ratio_dependent(a=a))
    assert [(f.kind, f.community) for f in found] == [("equilibrium", c) for c in communities]


def test_its_basin_is_that_of_scipys_runs():
    found = ss.basins(ratio_dependent(), {"x": (0.01, 1), "y": (0.01, 1)}, starts=128)
    lost = [logarithms(1.6, start, 400)[1] < -50 for start in found.starts.to_numpy()]
    assert list(found.reached == 0) == lost
    assert found.shares[0] == pytest.approx(0.16, abs=0.03)


def test_a_map_counts_it_as_an_equilibrium():
    a = np.linspace(1.11, 2.41, 66)
    counts = ss.regime_map(ratio_dependent(), {"a": a}).attractors
    # Prey fall faster than predators beyond a = 3/2; coexistence has its Hopf point at 5/3.
    clear = np.abs(a - 1.5) > 0.03
    assert list(counts.sel(community="none", kind="equilibrium")[clear]) == list(a[clear] > 1.5)
    assert list(counts.sel(community="x+y", kind="equilibrium")) == list(a < 5 / 3)
    assert not counts.sel(community="none", kind="oscillation").any()


@pytest.mark.usefixtures("each_path")
def test_no_invasion_is_reported_where_growth_has_no_limit():
    def rates(y, p):
        return {
            "x": y.x * (1 - y.x / 7 - 6 / 7 * y.y / (1 + y.x)),
            "y": 0.2 * y.y * (1 - p.N * y.y / y.x),
        }

    found = ss.thresholds(ss.ode(rates, ["x", "y"], {"N": 1.0}), "N", (0.1, 3))
    # The trace vanishes where x (6 - 2x) / (7 (1 + x)) = 0.2.
    x = np.roots([2, -4.6, 1.4])
    assert [t.kind for t in found] == ["hopf", "hopf"]
    assert [t.value for t in found] == pytest.approx(sorted(6 * x / ((7 - x) * (1 + x))), rel=1e-9)


def test_an_invader_of_a_singular_state_grows_as_it_does_alone():
    empty = ss.equilibria(ratio_dependent(a=2.5))[0]
    assert (ss.invasion_rate(empty, "x"), ss.invasion_rate(empty, "y")) == pytest.approx((1, -0.5))
    assert sorted(empty.eigenvalues.real) == pytest.approx([-0.5, 1])


@pytest.mark.parametrize(
    "response",
    [
        lambda x, y: x**2 / (x**2 + y**2),
        lambda x, y: 1 - jnp.exp(-x / y),
        lambda x, y: jnp.minimum(x / y, 1.0),
        lambda x, y: x / (x + y**0.9),
        lambda x, y: jnp.tanh(x / y),
    ],
    ids=["type 3", "Ivlev", "capped", "Hassell-Varley", "tanh"],
)
def test_other_responses_keep_their_ratios(response):
    def rates(y, p):
        eaten = response(y.x, y.y) * y.y
        return {"x": -0.3 * y.x - 0.2 * eaten, "y": 0.4 * eaten - 0.6 * y.y}

    def field(t, u):
        # Each of these is a function of one ratio.
        power = 0.9 if float(response(2.0, 2.0)) != float(response(1.0, 1.0)) else 1
        ratio = np.exp(u[0] - power * u[1])
        share = (
            float(response(ratio, 1.0))
            if ratio > 1e-6
            else ratio * float(response(1e-6, 1.0)) / 1e-6
        )
        return [-0.3 - 0.2 * share * np.exp(u[1] - u[0]), 0.4 * share - 0.6]

    run = ss.simulate(ss.ode(rates, ["x", "y"]), {"x": 1e-120, "y": 1e-121}, [0, 60])
    known = solve_ivp(field, (0, 60), np.log([1e-120, 1e-121]), rtol=1e-9, atol=1e-9).y[:, -1]
    assert np.log([run["x"][-1], run["y"][-1]]) == pytest.approx(known, abs=1e-4)


def test_two_sexes_that_grow_only_together_are_not_taken_for_extinct():
    def rates(y, p):
        births = p.b * y.F * y.M / (y.F + y.M)
        return {s: births - y[s] * (1 + y.F + y.M) for s in "FM"}

    model = ss.ode(rates, ["F", "M"], {"b": 6.0})
    assert only(ss.equilibria(model), stable=True)["F"] == pytest.approx(1)
    with pytest.warns(ss.UnresolvedWarning, match="may grow together"):
        ss.thresholds(model, "b", (1, 6))


def test_a_ratio_that_the_graph_cannot_show_gets_a_caution():
    with pytest.warns(UserWarning, match="lose the ratios"):
        ss.ode(
            lambda y, p: {"x": y.x * (0.1 - (np.ones((80, 80)) @ y.x) * y.x / y.x.sum())},
            [("x", 80)],
        )
