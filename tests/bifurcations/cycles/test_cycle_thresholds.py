from types import SimpleNamespace

import jax
import numpy as np
import pytest

import diamond
import pentagon
import stagestruct as ss
from stagestruct.bifurcations.cycles import defining_systems as cycle_system
from stagestruct.bifurcations.cycles import diagram as cycle_atlas
from tests.examples import bautin, difference, only, pp2, pp3

# Normal forms are not bounded, so they fail the check of completeness.
normal_form = pytest.mark.filterwarnings("ignore::stagestruct.UnresolvedWarning")


def of_cycles(result):
    return [t for t in result.thresholds if t.kind not in ("invasion", "fold", "hopf")]


def test_the_type_2_pentagons_first_period_doubling_and_no_other_point():
    result = ss.diagram(pentagon.web(), "R_tot", (0.5, 1.2), cycles=True)
    (found,) = of_cycles(result)
    assert (found.kind, found.stable) == ("period_doubling", True)
    assert found.value == pytest.approx(1.072783984, rel=1e-8)
    doubled = [b for b in result.branches if b.kind == "cycle" and b.period[0] > 200]
    assert [(b.period[0], b.stable[-1]) for b in doubled] == [
        (pytest.approx(2 * found.period, rel=1e-3), True)
    ]
    # The refined point is one at which a multiplier is -1.
    moved = ss.threshold(pentagon.web(m_TC=0.102), found)
    cycle = ss.cycle(moved.model, ss.attractors(moved.model.replace(R_tot=moved.value - 0.002))[0])
    assert np.abs(cycle.multipliers + 1).min() < 1e-6


def test_the_type_3_pentagons_fold_of_cycles_and_period_doubling():
    found = of_cycles(ss.diagram(pentagon.web("type3", m_TC=0.2), "R_tot", (1, 7.2), cycles=True))
    assert [t.value for t in found if t.kind == "period_doubling"] == pytest.approx(
        [7.158075402], rel=1e-8
    )
    assert (found[0].kind, found[0].value) == ("cycle_fold", pytest.approx(3.161245006, rel=1e-8))


def test_an_invasion_of_a_cycle():
    (found,) = of_cycles(ss.diagram(pp3(), "q", (0, 1), cycles=True))
    assert found.description == "z invades a cycle of x+y"
    assert (found.value, found.period) == pytest.approx((0.301234, 8.27624), abs=1e-5)


def test_a_branch_has_the_periods_of_autos_demo():
    model = pp2()
    branch = only(ss.diagram(model, "q", (0.61, 0.699324), cycles=True).branches, kind="cycle")
    assert branch.period[-1] == pytest.approx(16.7572, abs=1e-3)
    assert np.interp(0.685012, branch.values, branch.period) == pytest.approx(12.3547, rel=2e-3)


@pytest.mark.parametrize(
    ("q_C", "kind", "known"),
    [(0.0, "crisis", (0.1881, 0.1882)), (0.8, "homoclinic", (0.2284, 0.2285))],
)
def test_the_least_enrichment_with_a_coexistence_attractor(q_C, kind, known):
    found = of_cycles(ss.diagram(diamond.stage_structured(q_C=q_C), "R_max", (0, 0.3), cycles=True))
    edge = next(t for t in found if t.stable)
    assert (edge.kind, edge.approximate) == (kind, True)
    assert edge.value == pytest.approx(np.mean(known), abs=2e-4)
    assert edge.bracket[0] <= known[1]
    assert edge.bracket[1] >= known[0]
    with pytest.raises(ss.SolveError, match="only bracketed"):
        ss.threshold(edge.model, edge)


def test_the_edge_of_coexistence_is_followed_across_a_corner_of_the_diamonds_plane():
    window = {"R_max": (0.228, 0.3), "q_C": (0.795, 0.82)}
    result = ss.boundaries(diamond.stage_structured(), window, cycles=True, slices=3)
    edge = only(result.curves, kind="homoclinic")
    assert (edge.approximate, edge.community) == (True, ("P1", "P2", "C"))
    assert (edge["R_max"].min(), edge["q_C"].min()) == pytest.approx((0.228, 0.795), abs=1e-4)
    # Long runs lose coexistence between these two values.
    order = np.argsort(edge["q_C"])
    assert 0.2284 < np.interp(0.8, edge["q_C"][order], edge["R_max"][order]) < 0.2285


@normal_form
def test_a_fold_of_cycles_moves_as_its_normal_form_says():
    """It lies at mu = a^2 / (4 b)."""
    model = bautin(a=1.0)
    (fold,) = of_cycles(ss.diagram(model, "mu", (-0.5, 0.5), cycles=True, slices=4))
    assert (fold.kind, fold.value) == ("cycle_fold", pytest.approx(-0.25, rel=1e-9))

    def value(a):
        return ss.threshold(model.replace(a=a), fold).value

    assert (jax.grad(value)(1.0), difference(value, 1.0, 1e-3)) == pytest.approx(
        (-0.5, -0.5), rel=1e-6
    )
    assert ss.sensitivity(fold, ["a", "b", "w"]).loc["mu"].tolist() == pytest.approx(
        [-0.5, -0.25, 0], abs=1e-6
    )


@normal_form
def test_the_curve_of_folds_of_cycles_runs_into_the_generalized_hopf_point():
    result = ss.boundaries(bautin(), {"mu": (-0.5, 0.3), "a": (-0.5, 1)}, cycles=True, slices=4)
    curve = only(result.curves, kind="cycle_fold")
    assert curve["mu"] == pytest.approx(-(curve["a"] ** 2) / 4, abs=1e-6)
    assert (curve["a"].min(), curve["a"].max()) == pytest.approx((0, 1), abs=0.01)


def torus():
    """A cycle of radius sqrt(mu), with a torus point at mu = onset. It is unstable if s > 0."""

    def rates(y, p):
        x, w, u, v = y.x - 5, y.y - 5, y.u - 5, y.v - 5
        first, second = p.s * (x**2 + w**2 - p.mu), x**2 + w**2 - p.onset - u**2 - v**2
        return {
            "x": first * x - w,
            "y": first * w + x,
            "u": second * u - 1.37 * v,
            "v": second * v + 1.37 * u,
        }

    return ss.ode(rates, ["x", "y", "u", "v"], {"mu": 0, "onset": 0.4, "s": -1.0})


TORUS = torus()


@normal_form
def test_a_torus_point():
    result = ss.diagram(TORUS, "mu", (-0.1, 0.5), cycles=True, slices=3)
    assert [(t.kind, t.value) for t in of_cycles(result)] == [
        ("torus", pytest.approx(0.4, rel=1e-8))
    ]


@normal_form
@pytest.mark.parametrize(("onset", "s"), [(0.002, -1.0), (0.4, 0.1)], ids=["tiny", "unstable"])
def test_a_torus_point_that_cannot_be_solved_is_reported(monkeypatch, onset, s):
    def places():
        model = TORUS.replace(onset=onset, s=s)
        result = ss.diagram(model, "mu", (-0.1 * onset, 1.25 * onset), cycles=True, slices=3)
        gaps = [g.place["mu"] for g in result.unresolved if "no threshold could" in g.reason]
        return [t.value for t in result.thresholds if t.kind == "torus"], gaps

    assert places() == ([pytest.approx(onset, rel=1e-6)], [])
    locate = cycle_system.locate
    monkeypatch.setattr(cycle_system, "locate", lambda *a: locate(*a)._replace(converged=False))
    assert places() == ([], [pytest.approx(onset, rel=0.26)])


@normal_form
def test_runs_that_fail_at_an_end_of_the_range_are_reported_and_hide_none_inside():
    # With b > 0, nothing holds back runs that start outside the cycle.
    def failures(low, high):
        result = ss.diagram(bautin(a=1.0, mu=-0.1), "b", (low, high), cycles=True, slices=3)
        return [g.place["b"] for g in result.unresolved if " run" in g.reason]

    assert failures(-1, -0.5) == []
    assert failures(-1, 0.01) == [0.01]
    assert [0.01 < b < 1 for b in sorted(failures(0.01, 1))] == [False, True]


def test_a_cycle_that_runs_reach_but_that_cannot_be_solved_is_reported(monkeypatch):
    # The range holds no Hopf point, so only runs lead to the cycle.
    def cycles():
        result = ss.diagram(pentagon.web(), "R_tot", (0.95, 1.0), cycles=True, slices=4)
        return [b.community for b in result.branches if b.kind == "cycle"], result.unresolved

    communities, gaps = cycles()
    assert communities and not gaps
    monkeypatch.setattr(cycle_atlas, "solve_cycle", lambda *_: SimpleNamespace(code=1))
    with pytest.warns(ss.UnresolvedWarning, match="a cycle that could not be solved"):
        left, gaps = cycles()
    assert not left
    assert {gap.community for gap in gaps} == set(communities)
