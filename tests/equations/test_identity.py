"""Models that differ never share code or a store, and those that are the same always can."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import CubicSpline

import diamond
import stagestruct as ss
from stagestruct.cli.models import built_in
from stagestruct.ecology.model import system_of
from stagestruct.maps.scans.identity import mismatch
from tests.examples import bazykin, lake, only, reference

FINGERPRINTS = reference("fingerprints.json")


def relaxing(target):
    return ss.ode(lambda y, p: {"x": target(p.K) - y.x}, ["x"], {"K": 3.0})


def spline_at(level):
    spline = CubicSpline([0, 50, 100], [level] * 3)
    number = jax.ShapeDtypeStruct((), float)
    return lambda t: jax.pure_callback(spline, number, t, vmap_method="expand_dims")


def square(factor, second=2.0):
    @jax.custom_jvp
    def slope(x):
        return factor * x

    @jax.custom_jvp
    def value(x):
        return x**2

    slope.defjvp(lambda x, dx: (slope(*x), second * dx[0]))
    value.defjvp(lambda x, dx: (value(*x), slope(*x) * dx[0]))
    return value


def indexed(mode):
    return lambda K: jnp.array([1.0, 2.0]).at[K.astype(int)[None]].get(mode=mode, fill_value=7)[0]


def table(last):
    return lambda K: jnp.interp(K, np.linspace(0, 3, 5000), np.r_[np.ones(4999), last])


def test_forcings_that_differ_only_in_a_callback_share_no_code():
    model = relaxing(lambda K: K)
    for level in (2.0, 5.0):
        run = ss.simulate(model, {"x": 1.0}, [0, 100], forcing={"K": spline_at(level)})
        assert run["x"][-1] == pytest.approx(level)


def test_models_that_differ_only_in_a_rule_for_derivatives_share_no_code():
    for factor in (1.0, 2.0):
        (state,) = ss.equilibria(relaxing(square(factor)))
        assert ss.sensitivity(state).loc["x", "K"] == pytest.approx(3 * factor)


@pytest.mark.parametrize(
    ("targets", "values"),
    [
        ((indexed("clip"), indexed("fill")), (2, 7)),
        ([lambda K, a=level: spline_at(a)(1.0) * K for level in (2.0, 5.0)], (6, 15)),
        ((table(2.0), table(2.0 + 1e-6)), (2, 2 + 1e-6)),
        ((square(2.0), square(2.0, second=1.0)), (9, 9)),
    ],
    ids=["mode", "callback", "table", "second derivative"],
)
def test_any_difference_tells_models_apart(targets, values):
    models = list(map(relaxing, targets))
    assert models[0].equations != models[1].equations
    assert [ss.equilibria(m)[0]["x"] for m in models] == pytest.approx(values, rel=1e-10)


@pytest.mark.parametrize("make", [lambda: indexed("clip"), lambda: table(2.0), lambda: square(2.0)])
def test_an_opaque_model_that_is_built_again_is_the_same(make):
    assert relaxing(make()).equations == relaxing(make()).equations


@pytest.mark.parametrize("name", sorted(built_in()))
def test_a_fingerprint_is_the_same_under_every_jax(name):
    model = built_in()[name].load()()
    assert system_of(model).equations.fingerprint == FINGERPRINTS["built in"][name]


FIRST_RELEASE = {
    "lake": lake,
    "table": lambda: relaxing(table(2.0)),
    "softplus": lambda: relaxing(jax.nn.softplus),
    "own rule": lambda: relaxing(square(2.0)),
    "mode": lambda: relaxing(indexed("clip")),
    "callback": lambda: relaxing(spline_at(2.0)),
}


@pytest.mark.skipif(not jax.__version__.startswith("0.10."), reason="these name JAX 0.10's trace")
@pytest.mark.parametrize(
    ("name", "refusal"),
    [
        ("lake", None),
        ("table", None),
        ("softplus", None),
        ("own rule", "too little of value"),
        ("mode", "too little of gather"),
        ("callback", "pure_callback computes is hidden"),
    ],
)
def test_a_model_of_the_first_release_is_recognised_where_that_is_sure(name, refusal):
    equations = system_of(FIRST_RELEASE[name]()).equations
    why = mismatch(equations, FINGERPRINTS["0.1.0"][name])
    assert refusal in why if refusal else why is None
    assert "differ" in mismatch(
        equations, FINGERPRINTS["0.1.0"]["lake" if name != "lake" else "mode"]
    )


def test_a_store_of_a_model_with_a_callback_opens_but_resumes_only_with_that_model(tmp_path):
    arguments = {"K": [1.0, 2.0]}, (), tmp_path / "scan.zarr"
    model = ss.ode(lambda y, p: {"x": spline_at(2.0)(1.0) * p.K - y.x}, ["x"], {"K": 1.0})
    first = ss.scan(model, *arguments).load()
    xr.testing.assert_identical(ss.scan(pickle.loads(pickle.dumps(model)), *arguments), first)
    again = ss.ode(lambda y, p: {"x": spline_at(5.0)(1.0) * p.K - y.x}, ["x"], {"K": 1.0})
    with pytest.raises(ValueError, match="cannot be shown to be the same"):
        ss.scan(again, *arguments)
    assert ss.open_scan(arguments[2]).biomass.values.ravel() == pytest.approx([2, 4])


READER = """
import pickle, sys
import stagestruct as ss
things = pickle.load(open(sys.argv[1], "rb"))
shown = {name: repr(thing) for name, thing in things.items()}
shown["slopes"] = [ss.sensitivity(things[name]).to_numpy().tolist() for name in ("state", "fold")]
shown["opaque state"] = ss.equilibria(things["opaque"])[0]["x"]
shown["text"] = str(things["model"].equations)
try:
    things["model"].replace(a_CP1=-1.0)
except ValueError as error:
    shown["limit"] = str(error)
pickle.dump(shown, open(sys.argv[1], "wb"))
"""


def test_models_and_all_results_pickle_into_another_process(tmp_path):
    model, cycling = diamond.stage_structured(q_C=0.3), bazykin(a=0.5)
    found = ss.thresholds(model, "R_max", (0, 0.6))
    state = only(ss.equilibria(bazykin(a=0.5, c=0.4)), stable=True)
    things = {
        "model": model,
        "equations": model.equations,
        "opaque": relaxing(square(2.0)),
        "equilibria": ss.equilibria(model),
        "state": ss.equilibria(model)[-1],
        "thresholds": found,
        "fold": next(t for t in found if t.kind == "fold"),
        "run": ss.simulate(cycling, {"x": 1, "y": 1}, [0, 1]),
        "attractors": ss.attractors(bazykin(a=0.5, c=0.1)),
        "basins": ss.basins(bazykin(a=0.5, c=0.4), starts=8),
        "diagram": ss.diagram(cycling, "c", (0.15, 0.6), cycles=True),
        "boundaries": ss.boundaries(cycling, {"c": (0.1, 0.6), "a": (0.3, 0.6)}, slices=3),
        "nearest": ss.nearest_threshold(state, ["a", "c"]),
    }
    path = tmp_path / "things"
    path.write_bytes(pickle.dumps(things))
    run = subprocess.run([sys.executable, "-c", READER, path], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    shown = pickle.loads(path.read_bytes())
    assert {name: shown[name] for name in things} == {n: repr(t) for n, t in things.items()}
    for name, slopes in zip(("state", "fold"), shown["slopes"], strict=True):
        np.testing.assert_allclose(slopes, ss.sensitivity(things[name]), rtol=1e-9, atol=1e-12)
    assert (shown["opaque state"], shown["text"]) == (pytest.approx(9), str(model.equations))
    assert "must not be negative" in shown["limit"]
