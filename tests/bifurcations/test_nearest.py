import numpy as np
import pytest
from scipy.optimize import brentq

import stagestruct as ss
from stagestruct.bifurcations.nearest import constrained, search
from tests.examples import (
    bazykin,
    only,
    ring_or_cusp,
)


@pytest.mark.parametrize(
    ("a", "c", "words"), [(0.3, 0.2, "Hopf point of x+y"), (0.5, 0.4, "y is lost")]
)
def test_the_nearest_threshold_matches_a_dense_search_over_directions(a, c, words):
    def margin(distance, angle):
        handling, capacity = (
            a * np.exp(distance * np.cos(angle)),
            1 / (c * np.exp(distance * np.sin(angle))),
        )
        return np.minimum(
            capacity * (1 - handling) - 1, 1 + handling - capacity * handling * (1 - handling)
        )

    def first_loss(angle):
        radii = np.linspace(0, 3, 301)
        k = np.flatnonzero(margin(radii, angle) < 0)
        return brentq(margin, radii[k[0] - 1], radii[k[0]], (angle,)) if len(k) else np.inf

    angles = np.linspace(-np.pi, np.pi, 3001)
    distances = np.array(list(map(first_loss, angles)))
    found = ss.nearest_threshold(only(ss.equilibria(bazykin(a=a, c=c)), stable=True), ["a", "c"])
    assert found.description == words
    assert found.distance == pytest.approx(distances.min(), rel=1e-5)
    assert np.arctan2(found.direction["c"], found.direction["a"]) == pytest.approx(
        angles[distances.argmin()], abs=3e-3
    )
    assert "local optimum" in repr(found)
    assert (found.status, found.unresolved) == ("ok", [])


def test_the_nearest_fold_may_be_a_cusp():
    state = only(ss.equilibria(ring_or_cusp(a=4.5, b=1.95, cusp=1)), stable=True)
    found = ss.nearest_threshold(state, ["a", "b"], reach=1)
    assert (found.kind, found.status) == ("fold", "ok")
    assert list(found.params.values()) == pytest.approx([5, 2], rel=1e-6)


def test_the_nearest_threshold_may_lie_on_a_bound():
    free = bazykin(a=0.5, c=0.4)
    model = ss.ode(
        lambda y, p: free.replace(**{n: p[n] for n in p}).rates({n: y[n] for n in y}),
        ["x", "y"],
        free.params,
        bounds={"c": (0, 0.42)},
    )
    found = ss.nearest_threshold(only(ss.equilibria(model), stable=True), ["a", "c"])
    # The predator is lost where a + c = 1.
    assert (found.params, found.status) == (pytest.approx({"a": 0.58, "c": 0.42}), "ok")


@pytest.mark.parametrize("fault", ["did not converge", "could not be followed"])
def test_a_nearest_threshold_that_is_no_optimum_says_so(monkeypatch, fault):
    state = only(ss.equilibria(bazykin(a=0.5, c=0.4)), stable=True)
    best = ss.nearest_threshold(state, ["a", "c"])
    if fault == "did not converge":
        monkeypatch.setattr(search, "descend", lambda _, s: (s.ratios, s.point, s.value))
        monkeypatch.setattr(constrained, "_MOST_STEPS", 1)
    else:
        monkeypatch.setattr(
            search.NearestSearch, "optimised", lambda f, e: e._replace(p=(e.p + f.default) / 2)
        )
    with pytest.warns(ss.UnresolvedWarning, match=f"'y is lost' was met at .* {fault}"):
        found = ss.nearest_threshold(state, ["a", "c"])
    assert fault in found.status
    assert "local optimum" not in repr(found)
    assert found.unresolved[0] in repr(found)
    assert found.distance > best.distance
    assert sum(found.params.values()) == pytest.approx(1)
