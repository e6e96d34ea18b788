import baselines
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import diamond
import pentagon
import stagestruct as ss
from tests.examples import bautin, difference, only, pp3


@pytest.mark.parametrize(
    ("R_tot", "period", "extremes", "multipliers"),
    [
        (0.65, 88.17432140, (1.40374e-4, 0.00932653), [0.2480503, 0.0072657, 0.0011625]),
        (0.8, 86.11582180, (1.02659e-7, 0.0583231), [0.1634326, -0.0262691, -0.0009272]),
    ],
)
@pytest.mark.usefixtures("each_path")
def test_the_pentagons_cycles(R_tot, period, extremes, multipliers):
    (found,) = ss.attractors(pentagon.web(R_tot=R_tot))
    assert found.period == pytest.approx(period, rel=1e-7)
    assert (found.minimum["C"], found.maximum["C"]) == pytest.approx(extremes, rel=5e-6)
    assert found.multipliers == pytest.approx([1, *multipliers], abs=1e-6)
    assert sum(found.mean[v] for v in found.model.variables) == pytest.approx(R_tot, rel=1e-12)


def test_an_unstable_cycle_of_a_normal_form():
    found = ss.cycle(bautin(mu=-0.25, a=1.25), {"x": 5.501, "y": 5})
    assert not found.stable
    assert (found.period, found.maximum["x"], found["y"]) == pytest.approx(
        (np.pi, 5.5, 5), rel=1e-8
    )
    assert found.multipliers == pytest.approx([np.exp(0.375 * np.pi), 1], rel=1e-7)


@pytest.mark.usefixtures("each_path")
def test_an_equilibrium_is_never_returned_as_a_cycle():
    near = ss.cycle(bautin(mu=0.1), {"x": 5.3, "y": 5})
    for guess in (near, {"x": 5.3, "y": 5}, {"x": 5, "y": 5}):
        with pytest.raises(ss.SolveError, match="no cycle of"):
            ss.cycle(bautin(mu=-0.1), guess)
    assert np.isnan(ss.cycle(bautin(mu=-0.1), near, throw=False).period)


def test_a_doubled_cycle_taken_back_before_its_doubling_has_the_single_period():
    single = ss.cycle(pentagon.web(R_tot=1.0726), ss.attractors(pentagon.web(R_tot=1.072))[0])
    doubled = only(ss.attractors(pentagon.web(R_tot=1.074)), kind="cycle")
    assert doubled.period == pytest.approx(2 * single.period, rel=0.01)
    assert ss.cycle(single.model, doubled).period == pytest.approx(single.period, rel=1e-8)


def test_derivatives_of_a_cycle_that_starves_match_finite_differences():
    model = diamond.stage_structured(q_C=0.8)
    found = only(ss.attractors(model), kind="cycle")

    def measures(R_max):
        moved = ss.cycle(model.replace(R_max=R_max), found)
        return moved.period, moved["J"]

    table = ss.sensitivity(found, ["R_max"])["R_max"]
    assert [table["period"], table["J"]] == pytest.approx(difference(measures, 0.3, 1e-3), rel=1e-5)


def test_period_and_invasion_rate_work_under_grad():
    model = pp3().replace(q=0.3)
    found = ss.cycle(model, {"x": 0.35, "y": 0.2})
    assert found.community == ("x", "y")
    assert ss.invasion_rate(found, "z") == pytest.approx(3 * found["y"] - 0.5, abs=1e-9)

    def measure(q):
        moved = ss.cycle(model.replace(q=q), found)
        return moved.period + 100 * ss.invasion_rate(moved, "z")

    assert jax.grad(measure)(0.3) == pytest.approx(difference(measure, 0.3, 1e-3), rel=1e-6)


def test_a_structured_invader_of_a_cycle_grows_as_its_floquet_multiplier_says():
    model = ss.web(
        ss.Logistic("R", growth=1, capacity=6),
        ss.Species("H", ss.Diet({"R": 1}, handling=0.5), mortality=0.8),
        ss.Structured(
            "C",
            ss.Stage("J", ss.Diet({"R": 0.2}), size_ratio=0.1),
            ss.Stage("A", ss.Diet({"H": 0.3})),
            maintenance=0.3,
            mortality=0.05,
        ),
    )
    found = ss.cycle(model, {"R": 3, "H": 2})
    start = found.to_frame().iloc[0]

    def rates(t, y):
        R, H, eaten = y[0], y[1], y[0] * y[1] / (1 + 0.5 * y[0])
        vJ, vA = 0.2 * R - 0.3, 0.3 * H - 0.3
        g = baselines.maturation(vJ, 0.05, 0.1)
        block = np.array([[vJ - g - 0.05, max(vA, 0)], [g, min(vA, 0) - 0.05]])
        return [R * (1 - R / 6) - eaten, eaten - 0.8 * H, *(block @ y[2:].reshape(2, 2)).ravel()]

    end = solve_ivp(
        rates, (0, found.period), [start.R, start.H, 1, 0, 0, 1], "DOP853", rtol=1e-12, atol=1e-14
    ).y[:, -1]
    assert end[:2] == pytest.approx([start.R, start.H], rel=1e-7)
    multiplier = np.linalg.eigvals(end[2:].reshape(2, 2)).real.max()
    assert ss.invasion_rate(found, "C") == pytest.approx(
        np.log(multiplier) / found.period, rel=1e-6
    )
    assert np.abs(found.multipliers - multiplier).min() < 1e-6
