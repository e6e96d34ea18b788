"""What the form of the equations saves a search, and that it loses no state."""

import itertools

import numpy as np
import pandas as pd
import pytest

import diamond
import pentagon
import stagestruct as ss
from stagestruct.bifurcations.equilibria.diagram import roots_at
from stagestruct.ecology.model import system_of
from stagestruct.states import communities
from stagestruct.states.equilibria.search import Search
from stagestruct.states.starvation import proved_needs, ranges_of

LOGISTIC = "R' = R*(1 - R) - R*C\n"


def needs(model, **ranges):
    system = system_of(model)
    ends = ranges_of(system.p[:, None])
    for name, span in ranges.items():
        ends[:, system.position(name)] = span
    return {name: set(food) for name, food in proved_needs(system.equations, ends)}


def chain(length):
    """Each level eats the one below."""
    lines = ["X0' = X0*(r - X0 - X1)", "r = 30", "m = 0.01"]
    for k in range(1, length):
        eaten = f" - X{k + 1}" * (k + 1 < length)
        lines.append(f"X{k}' = X{k}*(X{k - 1} - m - 0.2*X{k}{eaten})")
    return ss.parse("\n".join(lines))


@pytest.mark.parametrize(
    "build",
    [diamond.stage_structured, lambda: pentagon.web("type3"), lambda: ss.catalog.food_chain(8)],
)
def test_the_equations_prove_what_the_parts_state(build):
    model = build()
    stated = {name: set(food) for name, food in system_of(model).facts.needs}
    assert stated
    assert needs(model) == stated


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("C*(R/(1 + R) - m)", {"R"}),
        ("R*C/(R + C) - m*C", {"R"}),
        ("C*(R - m*C)", {"R"}),
        ("C*(R - m + 0.2)", None),
        # It has an Allee effect, and so lives alone from a start that is large enough.
        ("C*(R - m + C/(1 + C^2))", None),
        ("C*(R - m + exp(-(C - 50)^2))", None),
        # Without food its rate is singular; or it is steady at any biomass.
        ("m*C*(1 - C/R)", None),
        ("m*C*R", None),
    ],
)
def test_only_a_strict_decline_rules_a_consumer_out(rate, expected):
    assert needs(ss.parse(f"{LOGISTIC}C' = {rate}\nm = 0.1")).get("C") == expected


def test_foods_that_serve_only_together():
    model = ss.parse(LOGISTIC + "S' = S*(1 - S)\nC' = C*(min(R, S) - 0.1)")
    assert needs(model) == {"C": {"R", "S"}}


def test_stages_are_emptied_in_turn():
    text = "R' = R*(1 - R - A)\nJ' = (b*R + c)*A - 0.3*J\nA' = 0.2*J - 0.1*A\nb = 1\nc = 0"
    model = ss.parse(text, populations={"C": ["J", "A"]})
    assert needs(model) == {"C": {"R"}}
    assert needs(model, c=(0, 1)) == {}


def test_a_consumer_that_lives_alone_in_a_corner_of_the_ranges_is_found_there(monkeypatch):
    monkeypatch.setattr(communities, "_FEWEST_IN_RANGES", 2)
    model = ss.parse(LOGISTIC + "C' = C*(R/(1 + R) + g - 0.1 - C)\ng = 0")
    values = np.r_[np.linspace(0, 0.09, 200), 0.15]
    for points in ({"g": values}, pd.DataFrame({"g": values})):
        found = ss.scan(model, points)
        alone = found.biomass.values[:, found.community.values == "C"][:, 0, 1]
        assert np.isnan(alone[:-1]).all()
        assert alone[-1] == pytest.approx(0.05)
    invasions = [t.value for t in ss.thresholds(model, "g", (0, 0.101)) if not t.community]
    assert invasions == pytest.approx([0.1])

    system = system_of(model)
    search = Search(system, system.p[:, None], ranges_of(system.p[:, None]))
    assert 0b10 not in search.communities
    assert 0b10 in roots_at(search, np.array([[0.15]])).community


def test_a_typed_chain_of_twenty_has_all_its_equilibria():
    model = chain(20)
    assert len(communities.possible(system_of(model))) == 21
    found = ss.equilibria(model)
    assert found.exhaustive
    expected = [[]]
    for n in range(1, 21):
        matrix = np.diag([1, *[0.2] * (n - 1)]) + np.eye(n, k=1) - np.eye(n, k=-1)
        if ((x := np.linalg.solve(matrix, [30, *[-0.01] * (n - 1)])) > 0).all():
            expected.append(x)
    assert len(found) == len(expected) > 15
    for state, x in zip(found, expected, strict=True):
        assert [state[name] for name in state.community] == pytest.approx(x, rel=1e-9)


@pytest.mark.parametrize(
    ("text", "is_linear"),
    [
        (LOGISTIC + "C' = C*(R - 0.1)", True),
        (LOGISTIC + "C' = C*(R/(1 + R) - 0.1)", False),
        (LOGISTIC + "C' = C*(R*C - 0.1)", False),
        ("R' = 1 - R - R*C\nC' = C*(R - 0.1)", False),
        ("R' = 1 - R + C\nC' = C*(R - 0.1)", True),
    ],
)
def test_which_webs_are_linear(text, is_linear):
    assert system_of(ss.parse(text)).equations.is_linear == is_linear


def test_a_table_of_a_linear_web_has_the_equilibria_of_linear_algebra():
    random = np.random.default_rng(0)
    a = random.uniform(-0.1, 1.2, (5, 5)) + 0.5 * np.eye(5)
    model = ss.ode(lambda y, p: {"B": y.B * (p.r - a @ y.B)}, [("B", 5)], {"r": np.ones(5)})
    table = pd.DataFrame(
        10 ** random.uniform(-1, 1, (200, 5)), columns=list(system_of(model).equations.parameters)
    )
    counts = np.ones(len(table), int)
    for members in map(np.flatnonzero, list(itertools.product([0, 1], repeat=5))[1:]):
        counts += (np.linalg.solve(a[np.ix_(members, members)], table.values.T[members]) > 0).all(0)
    found = ss.scan(model, table)
    assert found.resolved.all()
    assert found.biomass[..., 0].notnull().sum("equilibrium").values.tolist() == counts.tolist()


def test_a_line_of_equilibria_in_a_linear_web_is_reported():
    model = ss.parse("X' = X*(1 - X - a*Y)\nY' = Y*(1 - Y - a*X)\na = 1")
    with pytest.warns(ss.UnresolvedWarning):
        assert ss.equilibria(model).unresolved
    with pytest.warns(ss.UnresolvedWarning):
        assert ss.scan(model, {"a": [0.5, 1, 2]}).resolved.values.tolist() == [True, False, True]
