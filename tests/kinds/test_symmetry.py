import jax
import numpy as np
import pytest

import stagestruct as ss
from tests.examples import lake, only


def patches(count=2, **params):
    def rates(y, p):
        own = y.u * (1 - y.u) * (y.u - p.a)
        return {"u": own + p.D * (y.u.sum() - count * y.u)}

    return ss.ode(rates, [("u", count)], {"D": 0.1, "a": 0.5} | params)


@pytest.mark.usefixtures("each_path")
def test_two_equal_patches_have_branch_points():
    result = ss.diagram(patches(), "D", (0.01, 0.2))
    assert {t.kind for t in result.thresholds} == {"branch_point"}
    assert [t.value for t in result.thresholds] == pytest.approx([1 / 12, 1 / 12, 1 / 8], rel=1e-9)
    for D, count in ((0.05, 9), (0.1, 5), (0.15, 3)):
        crossings = [np.diff(np.sign(b.values - D)) != 0 for b in result.branches]
        assert sum(map(np.count_nonzero, crossings)) == count


def test_a_branch_point_moves_with_what_keeps_the_symmetry():
    model = patches(a=0.3)
    # The middle state, u = a, loses its second unstable direction at D = a (1 - a) / 2.
    point = ss.thresholds(model, "D", (0.1, 0.11))[0]
    assert point.value == pytest.approx(0.105)
    assert list(ss.sensitivity(point, "a").a) == pytest.approx([0.2, 1, 1, 2])
    assert ss.threshold(model.replace(a=0.35), point).value == pytest.approx(0.35 * 0.65 / 2)
    assert jax.grad(lambda a: ss.threshold(model.replace(a=a), point).value)(0.3) == pytest.approx(
        0.2
    )


def test_a_branch_point_is_lost_with_the_symmetry():
    model = patches(a=np.full(2, 0.3))
    point = ss.thresholds(model, "D", (0.1, 0.11))[0]
    with pytest.raises(ss.SolveError, match="no threshold 'branch point"):
        ss.threshold(model.replace(a=[0.3, 0.31]), point)
    with pytest.raises(ss.SolveError, match=r"a\[0\] here: a change of it breaks the symmetry"):
        ss.sensitivity(point, "a")


def test_a_branch_that_lies_between_the_searched_values_is_found_from_its_branch_points():
    def rates(y, p):
        u = y.x - 2
        return {"x": u * (1e-4 - (p.q - 0.5) ** 2 - u**2)}

    result = ss.diagram(ss.ode(rates, ["x"], {"q": 0.0}), "q", (0, 1))
    assert [t.value for t in result.thresholds] == pytest.approx([0.49, 0.51])
    middles = [b["x"][np.abs(b.values - 0.5).argmin()] for b in result.branches]
    assert sorted(middles) == pytest.approx([1.99, 2, 2.01], abs=1e-3)


def test_three_equal_patches_have_a_degenerate_branch_point():
    found = ss.thresholds(patches(3, a=0.3), "D", (0.066, 0.075))
    point = only([t for t in found if np.allclose(t["u"], 0.3)], kind="branch_point")
    assert point.value == pytest.approx(0.07, rel=1e-7)
    with pytest.raises(ss.SolveError, match="degenerate"):
        ss.sensitivity(point)


def cyclic(**params):
    def rates(y, p):
        return {
            "x": y.x * (1 - y.x - p.a * jax.numpy.roll(y.x, -1) - p.b * jax.numpy.roll(y.x, -2))
        }

    return ss.ode(rates, [("x", 3)], {"a": 0.8, "b": 1.3} | params)


@pytest.mark.parametrize("b", [1.3, 1.21, 2.5])
def test_a_loop_through_the_monocultures_attracts(b):
    (loop,) = ss.attractors(cyclic(b=b))
    assert (loop.kind, len(loop.community)) == ("heteroclinic", 3)
    assert sorted(s.community for s in loop.saddles) == [("x[0]",), ("x[1]",), ("x[2]",)]
    for before, after in zip(loop.saddles, loop.saddles[1:], strict=False):
        assert ss.invasion_rate(before, *after.community) == pytest.approx(0.2)
    assert list(loop.minimum["x"]) == [0, 0, 0]
    assert loop.maximum["x"] == pytest.approx(1, abs=1e-4)


def test_a_map_counts_a_loop_as_an_oscillation_and_runs_reach_it():
    b = np.linspace(1.03, 1.63, 13)
    counts = ss.regime_map(cyclic(), {"b": b}).attractors.isel(community=-1)
    # May and Leonard: the loop attracts where a + b > 2.
    assert counts.values.tolist() == [[0, 1] if value > 1.2 else [1, 0] for value in b]
    assert list(ss.basins(cyclic(), starts=16).shares) == [1]


def test_each_invader_invades_on_the_side_that_is_given():
    for t in ss.thresholds(lake(), "F", (0, 0.08)):
        assert (t.side is None) == (t.kind != "invasion")
        if t.side:
            F = t.value + (1e-6 if t.side == "above" else -1e-6)
            residents = ss.equilibrium(lake().replace(F=F), {v: t[v] for v in t.model.variables})
            assert ss.invasion_rate(residents, t.invader) > 0


def test_a_succession_through_ever_deeper_troughs_is_no_loop():
    # Each species is held down by all before the last one, which it then slowly replaces.
    a = np.tril(np.full((7, 7), 4.0), -2) + np.triu(np.full((7, 7), 4.0), 1) + np.eye(7)
    a += 0.85 * np.eye(7, k=-1)
    model = ss.ode(lambda y, p: {"x": y.x * (1 - a @ y.x)}, [("x", 7)])
    region = {"x[0]": (0.9, 1)} | {f"x[{k}]": 1e-6 for k in range(1, 7)}
    found = ss.basins(model, region, starts=4)
    assert [(a.kind, a.community) for a in found.attractors] == [("equilibrium", ("x[6]",))]
    assert list(found.shares) == [1]
