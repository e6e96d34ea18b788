"""Two-channel webs, against Wollrab, Diehl and de Roos (2012) and Wollrab (2013)."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import fsolve

import stagestruct as ss
from stagestruct import catalog
from stagestruct.ecology.model import system_of
from stagestruct.states import communities

RULES = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "two_channel_rules.py"))
Web, check = RULES["Web"], RULES["check"]
SEEDS = range(20)
# One web for each kind of rule; the benchmark checks them all.
PLAIN = [
    Web((4,)),
    *(Web(lengths, looped=False) for lengths in [(3, 2), (3, 3), (4, 3)]),
    *(Web(lengths) for lengths in [(3, 2), (3, 3), (4, 3), (4, 4), (5, 5)]),
]
EXTENDED = [Web((4, 3), below=1), Web((4, 3), above=1), Web((4, 3), detritus=1)]
# The counter-examples that the manual gives for type 2 feeding, among these seeds.
FAILURES = {
    "branched 3-2": {"m_TC1: R is +0, not +1"},
    "branched 3-3": {"m_TC1: TC1 is +1, not -1", "m_TC2: TC2 is +1, not -1"},
    "looped 3-2": {"m_TC: TC is +1, not -1"},
    "looped 4-3": {"m_TC: TC is +1, not -1"},
    "looped 5-5": {"R_tot: not so that R moves with TC", "m_TC: not so that R moves with TC"},
}


def coexistence(model):
    [state] = [
        s for s in ss.equilibria(model) if s.stable and len(s.community) == len(model.populations)
    ]
    return state


def test_the_published_equilibrium():
    state = coexistence(catalog.two_channels(4, 3, looped=True, response="type2"))
    published = {"P1": 0.31849261, "P2": 0.17145351, "H1": 0.11562844, "TC": 0.14138327}
    assert {name: round(state[name], 8) for name in published} == published


@pytest.mark.parametrize("seed", range(5))
def test_the_closed_form_of_the_looped_3_2_web(seed):
    """Eqs. A1.2-3d to 3f."""
    model = catalog.two_channels(3, 2, seed=seed)
    p, state = model.params, coexistence(model)
    total, m_P, m, a, e = (p[n] for n in ("R_tot", "m_P1", "m_TC", "a_P1TC", "e_P1TC"))
    by_P, by_TC = p["e_RP1"] * p["a_RP1"], p["e_RTC"] * p["a_RTC"]
    Z = e * by_P + e * a - by_TC
    expected = [
        (e * a * total - m + e * m_P) / Z,
        (-a * by_TC * total + by_P * m + a * m - by_TC * m_P) / a / Z,
        (e * a * by_P * total - by_P * m + by_TC * m_P - e * a * m_P) / a / Z,
    ]
    assert [state[name] for name in ("R", "P1", "TC")] == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("response", ["linear", "type2"])
@pytest.mark.parametrize("seed", range(5))
def test_the_closed_form_of_the_branched_3_2_web(seed, response):
    """Eqs. A1.4-4 to 7, which are A1.2-4e to 4h when handling times are 0."""
    model = catalog.two_channels(3, 2, False, response, seed=seed)
    p, state = model.params, coexistence(model)
    R = p["m_TC2"] / (p["a_RTC2"] * (p["e_RTC2"] - p["m_TC2"] * p["h_RTC2"]))
    P = p["m_TC1"] / (p["a_P1TC1"] * (p["e_P1TC1"] - p["m_TC1"] * p["h_P1TC1"]))
    growth = p["e_RP1"] * p["a_RP1"] * R / (1 + p["a_RP1"] * p["h_RP1"] * R) - p["m_P1"]
    top = growth * (1 + p["h_P1TC1"] * p["a_P1TC1"] * P) / p["a_P1TC1"]
    expected = [R, P, top, p["R_tot"] - R - P - top]
    assert [state[name] for name in ("R", "P1", "TC1", "TC2")] == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("web", PLAIN + EXTENDED, ids=str)
def test_the_rules_for_linear_feeding(web):
    report = check(web, "linear", SEEDS)
    assert report.states == list(SEEDS)
    assert report.signs >= 4 * len(SEEDS)
    assert not report.failures
    if web.detritus:
        assert {("R_tot", name, sign) for name in "VH" for sign in (1, -1)} == set(report.either)


@pytest.mark.parametrize("web", PLAIN, ids=str)
def test_the_rules_for_type_2_feeding_and_their_counter_examples(web):
    report = check(web, "type2", SEEDS)
    assert set(report.states) == set(SEEDS)
    assert set(report.failures) == FAILURES.get(str(web), set())
    if web.looped and web.odd == 2:
        both = {(name, "TC", sign) for name in ("R_tot", "m_TC") for sign in (1, -1)}
        assert both <= set(report.either)


@pytest.mark.parametrize(("seed", "name", "sign"), [(1, "m_TC", 1), (51, "R_tot", -1)])
def test_counter_examples_hold_in_the_equations_of_the_paper(seed, name, sign):
    model = catalog.two_channels(4, 3, response="type2", seed=seed)
    state = coexistence(model)

    def growth(x, p):
        P1, P2, H1, TC = x
        R = p["R_tot"] - x.sum()

        def A(link, prey):
            return p[f"a_{link}"] / (1 + p[f"a_{link}"] * p[f"h_{link}"] * prey)

        busy = 1 + p["a_H1TC"] * p["h_H1TC"] * H1 + p["a_P2TC"] * p["h_P2TC"] * P2
        on_H1, on_P2 = p["a_H1TC"] / busy, p["a_P2TC"] / busy
        return np.array(
            [
                p["e_RP1"] * A("RP1", R) * R - p["m_P1"] - A("P1H1", P1) * H1,
                p["e_RP2"] * A("RP2", R) * R - p["m_P2"] - on_P2 * TC,
                p["e_P1H1"] * A("P1H1", P1) * P1 - p["m_H1"] - on_H1 * TC,
                p["e_H1TC"] * on_H1 * H1 + p["e_P2TC"] * on_P2 * P2 - p["m_TC"],
            ]
        )

    p, x = dict(model.params), np.array([state[v] for v in ("P1", "P2", "H1", "TC")])
    jacobian = x[:, None] * np.array([growth(x + 1e-20j * e, p).imag * 1e20 for e in np.eye(4)]).T
    assert np.abs(growth(x, p)).max() < 1e-12
    assert np.linalg.eigvals(jacobian).real.max() < 0
    moved = fsolve(growth, x, (p | {name: p[name] * 1.001},))
    assert np.sign(moved[3] - x[3]) == sign == ss.responses(state, name)["TC"]


@pytest.mark.parametrize("response", ["linear", "type2"])
def test_two_even_chains_do_not_coexist(response):
    report = check(Web((4, 2), looped=False), response, range(10))
    assert not report.states
    assert not report.unresolved


def test_starving_communities_are_not_searched():
    # Each chain has 0 to 3 levels, and TC can join the 7 webs in which one chain is whole.
    assert len(communities.possible(system_of(catalog.two_channels(5, 5)))) == 4 * 4 + 7


def test_a_seed_names_one_web_and_all_share_their_equations():
    first = catalog.two_channels(3, 3, seed=1)
    others = [catalog.two_channels(3, 3, seed=2), catalog.two_channels(3, 3, True, "type2", seed=1)]
    catalog._sampler.sample.cache_clear()
    assert dict(catalog.two_channels(3, 3, seed=1).params) == dict(first.params)
    for other in others:
        assert dict(other.params) != dict(first.params)
        assert system_of(other).equations == system_of(first).equations
    assert catalog.two_channels(3, 3, seed=1, R_tot=7).params["R_tot"] == 7


def test_long_chains_have_names_and_are_drawn():
    model = catalog.two_channels(9, 8, response="type2")
    assert model.variables[-7:] == ("S2", "L5_1", "L5_2", "L6_1", "L6_2", "L7_1", "TC")
    assert catalog.food_chain(4).variables == ("R", "P1", "H1", "TC")
    assert catalog.two_channels(detritus=1).variables == ("R", "P", "D", "H", "V", "TC")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"first": 1}, "first must be at least 2"),
        ({"first": 2, "second": 2}, "single link"),
        ({"response": "type3"}, "response must be 'linear' or 'type2'"),
        ({"looped": "no"}, "looped must be True or False"),
        ({"looped": False, "above": 1}, "only a looped web"),
        ({"second": 2, "detritus": 2}, "at least 3"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"Rtot": 1}, "Did you mean 'R_tot'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        catalog.two_channels(**arguments)
