import baselines
import numpy as np
import pytest

import diamond
import pentagon
import stagestruct as ss
from tests.confirming import bazykin_rates, distance_to_point
from tests.examples import bautin, bazykin, only

# Normal forms are not bounded, so they fail the check of completeness.
normal_form = pytest.mark.filterwarnings("ignore::stagestruct.UnresolvedWarning")
RANGES = {"R_max": (0, 0.6), "q_C": (0, 1)}


@pytest.fixture(scope="module")
def plane():
    return ss.boundaries(diamond.stage_structured(), RANGES)


def places(result):
    return [(point.kind, tuple(point[name] for name in result.ranges)) for point in result.points]


def close(kind, *place):
    return kind, pytest.approx(place, abs=1e-7)


def confirm(result, rates, variables, params):
    """Each point lies where the independent equations have one of its kind."""
    names = list(result.ranges)
    for point in result.points:
        x, at = np.array([point[v] for v in variables]), {n: point[n] for n in names}
        assert distance_to_point(point.kind, rates, x, params | at, names) < 1e-6, (point.kind, at)


def test_each_point_of_the_diamond_is_confirmed(plane, monkeypatch):
    monkeypatch.setattr(baselines, "expm1", np.expm1)
    confirm(plane, baselines.diamond_rates, baselines.DIAMOND_VARIABLES, baselines.DIAMOND)


def test_a_line_that_passes_close_to_a_bogdanov_takens_point_leaves_no_gap():
    assert not ss.boundaries(diamond.stage_structured(a_CP2=4), RANGES).unresolved


def test_the_diamond_has_two_bogdanov_takens_points_and_no_cusp(plane):
    assert close("bogdanov_takens", 0.1941479920, 0.1910297309) in places(plane)
    assert (
        sorted(p.kind for p in plane.points) == ["bogdanov_takens"] * 2 + ["generalized_hopf"] * 2
    )


def test_a_curve_passes_wherever_the_stable_equilibria_of_neighbours_differ(plane):
    axes = {"R_max": np.linspace(0.001, 0.6, 129), "q_C": np.linspace(0, 1, 129)}
    result = ss.scan(diamond.stage_structured(), axes)
    stable = result.stable.groupby(result.community).sum().transpose(*axes, ...).values
    cells = np.stack(np.meshgrid(*axes.values(), indexing="ij"), -1)
    vertices = [np.c_[c["R_max"], c["q_C"]] for c in plane.curves]
    starts, chords = (
        np.vstack([v[:-1] for v in vertices]),
        np.vstack([np.diff(v, axis=0) for v in vertices]),
    )
    pairs = 0
    for counts, at in ((stable, cells), (stable.swapaxes(0, 1), cells.swapaxes(0, 1))):
        differ = (counts[1:] != counts[:-1]).any(-1)
        for a, b in zip(at[:-1][differ], at[1:][differ], strict=True):
            along, offset = b - a, starts - a
            with np.errstate(all="ignore"):
                det = along[0] * chords[:, 1] - along[1] * chords[:, 0]
                s = (offset[:, 0] * chords[:, 1] - offset[:, 1] * chords[:, 0]) / det
                t = (offset[:, 0] * along[1] - offset[:, 1] * along[0]) / det
            # A chord strays a little from its curve.
            assert ((np.abs(s - 0.5) < 0.6) & (np.abs(t - 0.5) <= 0.5 + 1e-9)).any(), (a, b)
            pairs += 1
    assert pairs > 800


def test_the_type_3_pentagon():
    result = ss.boundaries(pentagon.web("type3"), {"R_tot": (0, 20), "m_TC": (0.01, 0.3)})
    params = baselines.PENTAGON | {"n": 2}
    confirm(result, baselines.pentagon_rates, baselines.PENTAGON_VARIABLES, params)
    found = places(result)
    assert close("cusp", 7.0588531408, 0.0934063930) in found
    assert close("zero_hopf", 10.3006798011, 0.1668260069) in found
    assert close("generalized_hopf", 5.50822241, 0.19609629) in found
    assert close("generalized_hopf", 9.50918154, 0.21706485) in found


def test_bazykins_model():
    result = ss.boundaries(bazykin(), {"a": (0, 1), "d": (0, 0.4)})
    assert close("bogdanov_takens", 0.4536243278, 0.1751275930) in places(result)
    assert only(result.curves, invader="y")["a"] == pytest.approx(0.99)
    confirm(result, bazykin_rates, "xy", dict(bazykin().params))


@normal_form
def test_a_generalized_hopf_point():
    result = ss.boundaries(bautin(), {"mu": (-1, 1), "a": (-1, 1)}, slices=4)
    assert places(result) == [close("generalized_hopf", 0, 0)]


@normal_form
def test_a_cusp_a_closed_curve_and_where_it_meets_folds_and_hopf_curves():
    def rates(y, p):
        def focus(u, v, mu, w):
            growth = mu - (u - 5) ** 2 - (v - 5) ** 2
            return growth * (u - 5) - w * (v - 5), growth * (v - 5) + w * (u - 5)

        u, v = focus(y.u, y.v, p.a**2 + p.b**2 - 1, 1.0)
        r, s = focus(y.r, y.s, -p.b - 0.6, 2.3)
        return {"x": p.a + p.b * (y.x - 5) - (y.x - 5) ** 3, "u": u, "v": v, "r": r, "s": s}

    model = ss.ode(rates, ["x", "u", "v", "r", "s"], {"a": 0, "b": 0})
    result = ss.boundaries(model, {"a": (-1.5, 1.5), "b": (-1.5, 1.5)}, slices=5)
    # Folds lie on 27 a^2 = 4 b^3.
    b = np.roots([4 / 27, 1, 0, -1]).real.max()
    a = np.sqrt(1 - b**2)
    expected = [
        close("cusp", 0, 0),
        close("double_hopf", -0.8, -0.6),
        close("double_hopf", 0.8, -0.6),
    ]
    assert places(result) == [*expected, close("zero_hopf", -a, b), close("zero_hopf", a, b)]
    (ring,) = [c for c in result.curves if np.allclose(np.hypot(c["a"], c["b"]), 1)]
    assert (ring["a"][0], ring["b"][0]) == pytest.approx((ring["a"][-1], ring["b"][-1]))
