import jax.numpy as jnp
import numpy as np
import pytest

import diamond
import pentagon
import stagestruct as ss
from tests.examples import (
    bautin,
    bazykin,
    case_id,
    competitors,
    model_of,
    only,
    reference,
    rescaled_diamond,
)


def matches(attractor, known):
    if list(attractor.community) != known["community"]:
        return False
    if (attractor.kind == "equilibrium") != (known["kind"] == "equilibrium"):
        return False
    if attractor.kind == "irregular":
        # Extremes of chaos depend on how long one waits.
        lows = {v: np.log(attractor.minimum[v]) for v in known["minimum"]}
        return lows == pytest.approx(
            {v: np.log(x) for v, x in known["minimum"].items()}, rel=0.1
        ) and {v: attractor.maximum[v] for v in known["maximum"]} == pytest.approx(
            known["maximum"], rel=0.05
        )
    ends = [(getattr(attractor, end), known[end]) for end in ("minimum", "maximum")]
    return all(
        {v: ours[v] for v in theirs} == pytest.approx(theirs, rel=0.01, abs=0)
        for ours, theirs in ends
    )


@pytest.mark.parametrize("case", reference("attractors.json"), ids=case_id)
@pytest.mark.usefixtures("each_path")
def test_exactly_the_reference_attractors(case):
    found = ss.attractors(model_of(case))
    assert len(found) == len(case["attractors"])
    assert [sum(matches(a, known) for a in found) for known in case["attractors"]] == [1] * len(
        found
    )
    for attractor in found:
        if attractor.kind != "equilibrium" and "diamond" in case["model"]:
            assert attractor.kind == "cycle"
        if attractor.kind == "cycle":
            assert attractor.multipliers[0] == pytest.approx(1, abs=1e-6)


def test_four_competitors_are_chaotic():
    """Vano and others 2006."""
    names, r = "abcd", [1, 0.72, 1.53, 1.27]
    a = [[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]]

    def rates(y, p):
        crowding = [sum(c * y[n] for c, n in zip(row, names, strict=True)) for row in a]
        return {n: r[i] * y[n] * (1 - crowding[i]) for i, n in enumerate(names)}

    (found,) = ss.attractors(ss.ode(rates, list(names)))
    assert (found.kind, found.community) == ("irregular", tuple(names))
    assert found.lyapunov_exponent == pytest.approx(0.0203, rel=0.1)
    # In a Lotka-Volterra system, time averages are the equilibrium.
    assert [found.mean[n] for n in names] == pytest.approx(np.linalg.solve(a, np.ones(4)), rel=0.02)


@pytest.mark.parametrize(("R_tot", "kind"), [(0.6229, "equilibrium"), (0.6231, "cycle")])
@pytest.mark.usefixtures("each_path")
def test_a_slowly_damped_focus_is_no_cycle(R_tot, kind):
    """The Hopf point is at 0.6230072."""
    assert [a.kind for a in ss.attractors(pentagon.web(R_tot=R_tot))] == [kind]


@pytest.mark.parametrize(("a", "community"), [(1.0001, ("y",)), (0.9999, ("x", "y"))])
@pytest.mark.usefixtures("each_path")
def test_a_slow_decline_or_invasion_is_judged_by_its_rate(a, community):
    assert [found.community for found in ss.attractors(competitors(a=a, b=0.5))] == [community]


@pytest.mark.usefixtures("each_path")
def test_units_change_no_attractor():
    plain = ss.attractors(diamond.stage_structured(q_C=0.1))
    scaled = ss.attractors(rescaled_diamond(1e6, 365, q_C=0.1))
    assert [(a.kind, a.community) for a in scaled] == [(a.kind, a.community) for a in plain]
    assert scaled[1].period * 365 == pytest.approx(plain[1].period, rel=1e-7)


def test_neutral_cycles_are_unresolved():
    with pytest.warns(ss.UnresolvedWarning, match="neutrally stable"):
        assert len(ss.attractors(bazykin(a=0, c=0), starts=8)) == 0


def test_basins_of_two_competitors_meet_on_the_diagonal():
    found = ss.basins(competitors(), {"x": (0, 1), "y": (0, 2)}, starts=2048)
    assert [a.community for a in found.attractors] == [("x",), ("y",)]
    assert (found.reached == (found.starts.y > found.starts.x)).all()
    assert found.shares == pytest.approx([0.25, 0.75], abs=found.errors[0])
    assert found.errors[0] == pytest.approx(np.sqrt(0.25 * 0.75 / 2048), rel=0.02)
    assert found.unresolved_share == 0


def test_the_basin_of_a_focus_is_the_disc_inside_an_unstable_cycle():
    # The cycles have r^2 = 1/4 and 1.
    found = ss.basins(bautin(mu=-0.25, a=1.25), {"x": (4, 6), "y": (4, 6)})
    assert [a.kind for a in found.attractors] == ["equilibrium", "cycle"]
    assert (
        found.reached == (np.hypot(found.starts.x - 5, found.starts.y - 5) > 0.5)
    ).mean() > 0.998
    assert found.shares[0] == pytest.approx(np.pi / 16, abs=found.errors[0])


def test_starts_that_lack_a_population_reach_states_without_it():
    found = ss.basins(diamond.stage_structured(q_C=0.5), {"J": 0, "A": 0}, starts=64, log=True)
    assert found.shares[found.attractors.index(only(found.attractors, community=("P1",)))] == 1
    with pytest.raises(ValueError, match="region of J is empty or reversed"):
        ss.basins(diamond.stage_structured(), {"J": (1, 0)})


def _crowding(x):
    return jnp.array([[1.0, 0.5], [0.25, 1.0]]) @ x


@pytest.mark.parametrize(
    "crowding",
    [
        lambda x: jnp.interp(
            _crowding(x), jnp.array([0.0, 2.0, 1e60]), jnp.array([0.0, 2.0, 1e60])
        ),
        lambda x: jnp.linalg.solve(jnp.eye(2), x.at[0].add(x[1] / 2).at[1].add(x[0] / 4)),
    ],
    ids=["matrix and table", "library call"],
)
def test_equations_may_use_arrays(crowding):
    def rates(y, p):
        x = jnp.array([y.a, y.b])
        return dict(zip("ab", x * (1 - crowding(x)), strict=True))

    (found,) = ss.attractors(ss.ode(rates, ["a", "b"]))
    assert (found["a"], found["b"]) == pytest.approx((4 / 7, 6 / 7))
