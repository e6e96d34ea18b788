"""With no swing, a seasonal model is the constant one."""

import numpy as np
import pytest

import diamond
import stagestruct as ss
from stagestruct.maps import oscillations

KINDS = {"invasion": "cycle_invasion", "fold": "cycle_fold", "hopf": "torus"}


@pytest.fixture(scope="module")
def still():
    return diamond.seasonal(10.0, swing=0.0)


def test_equilibria_become_constant_cycles(still):
    cycles, states = ss.attractors(still), ss.attractors(diamond.stage_structured())
    assert [c.community for c in cycles] == [s.community for s in states]
    for cycle, state in zip(cycles, states, strict=True):
        for name in still.variables:
            ends = cycle.minimum[name], cycle[name], cycle.maximum[name]
            np.testing.assert_allclose(ends, state[name], rtol=1e-8)
        expected = np.sort(np.exp(10 * np.real(state.eigenvalues)))[::-1]
        np.testing.assert_allclose(np.abs(cycle.multipliers), expected, atol=1e-8)
        theirs = ss.sensitivity(state)
        ours = ss.sensitivity(cycle).loc[theirs.index, theirs.columns]
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)
        assert ss.responses(cycle, "R_max").equals(ss.responses(state, "R_max"))


def test_thresholds_keep_their_values_and_hopf_points_become_torus_points(still):
    ours = ss.thresholds(still.replace(q_C=0.2), "R_max", (0, 0.6))
    theirs = ss.thresholds(diamond.stage_structured(q_C=0.2), "R_max", (0, 0.6))

    def facts(t):
        return KINDS.get(t.kind, t.kind), t.community, t.invader, t.stable, t.side

    assert list(map(facts, ours)) == list(map(facts, theirs))
    assert {t.kind for t in ours} == set(KINDS.values())
    np.testing.assert_allclose([t.value for t in ours], [t.value for t in theirs], rtol=1e-7)


def test_a_map_has_the_same_communities(still):
    axes = {"R_max": np.linspace(0, 0.6, 9), "q_C": np.linspace(0.3, 0.6, 5)}
    ours, theirs = (
        ss.regime_map(model, axes).attractors.sum("kind")
        for model in (still, diamond.stage_structured())
    )
    assert ours.equals(theirs)


def test_curves_in_a_plane_lie_on_the_constant_thresholds(still):
    found = ss.boundaries(still, {"R_max": (0.1, 0.22), "q_C": (0.25, 0.35)}, slices=3)
    assert {curve.kind for curve in found.curves} == {"cycle_invasion", "cycle_fold"}
    for curve in found.curves:
        k = len(curve["q_C"]) // 2
        constant = diamond.stage_structured(q_C=curve["q_C"][k])
        (same,) = (
            t for t in ss.thresholds(constant, "R_max", (0.1, 0.23)) if KINDS[t.kind] == curve.kind
        )
        assert curve["R_max"][k] == pytest.approx(same.value, rel=1e-6)


def test_frequent_spawning_nears_steady_reproduction():
    def invasion(period):
        return ss.invasion_rate(
            ss.cycle(diamond.seasonal(period, True), {"R": 0.005, "P1": 0.3}), "C"
        )

    resident = ss.equilibrium(diamond.stage_structured(), {"R": 0.005, "P1": 0.3})
    assert invasion(0.01) == pytest.approx(ss.invasion_rate(resident, "C"), rel=1e-3)


def test_starts_that_lack_a_population_settle_without_it(still):
    result = ss.basins(still, {"P2": 0}, starts=8)
    assert {result.attractors[k].community for k in result.reached} == {("P1", "C")}


def test_chaos_that_lasts_only_for_centuries_is_no_attractor():
    # From this chaos, SciPy's odeint stays for 3,000 years at the first value. At the second,
    # each of eight runs loses P2, after 100 to 1,630 years.
    for q_C, coexists in ((0.778, True), (0.78125, False)):
        model = diamond.seasonal(365.0, swing=0.5).replace(R_max=0.2765625, q_C=q_C)
        found = {attractor.community for attractor in ss.attractors(model)}
        assert found - {("P1", "C")} == ({("P1", "P2", "C")} if coexists else set())


@pytest.mark.filterwarnings("ignore::stagestruct.UnresolvedWarning")
def test_a_task_reaches_the_same_sets_whatever_else_it_holds(monkeypatch):
    model, reached = diamond.seasonal(365.0, swing=0.5), oscillations.reached
    axes = {"R_max": [0.275, 0.2765625, 0.278], "q_C": np.linspace(0.75, 0.79, 9)}

    def states(most):
        ends = []

        def recorded(runs):
            ends.append(sets := reached(runs))
            return sets

        monkeypatch.setattr(oscillations, "reached", recorded)
        monkeypatch.setattr(oscillations, "_RUNS_IN_A_TASK", (most, most))
        ss.regime_map(model, axes, threads=1)
        return np.sort(np.concatenate([sets.u[0] for sets in ends]))

    np.testing.assert_array_equal(states(1), states(10_000))
