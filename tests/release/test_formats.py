"""What users stored with a release opens whole. `tests/data/README.md` describes the files."""

import shutil

import jax
import numpy as np
import pytest
import xarray as xr

import diamond
import pentagon
import stagestruct as ss
from tests.examples import DATA, pp2

FOLDER = DATA / "format-1"
PLANE = {"R_max": [0.002, 0.2, 0.3], "q_C": [0.1, 0.3]}
# The model, the points and the sensitivities of each store.
STORES = {
    "finished": (lambda: pentagon.web("type3"), {"R_tot": [0.5, 2.0, 8.0]}, ["m_TC"]),
    "unfinished": (diamond.stage_structured, PLANE, ["q_C", "R_max"]),
    "unfinished-ode": (pp2, {"q": [0.1, 0.3, 0.5, 0.7]}, []),
}
made_by_this_jax = pytest.mark.skipif(
    not jax.__version__.startswith("0.10."), reason="a store of format 1 names JAX 0.10's trace"
)


def arguments(name):
    make, points, sensitivities = STORES[name]
    return make(), points, sensitivities


def assert_whole(stored, fresh):
    xr.testing.assert_allclose(stored, fresh, rtol=1e-9, atol=1e-12)
    assert (stored.format_version, stored.stagestruct_version) == (1, "0.1.0")
    for name in ("stagestruct", "parameters", "populations", "units", "settings"):
        assert stored.attrs[name] == fresh.attrs[name]
    for name, variable in stored.variables.items():
        assert variable.attrs.items() <= fresh[name].attrs.items()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_map_opens_and_is_drawn():
    stored = xr.load_dataset(FOLDER / "map.nc")
    assert_whole(stored, ss.regime_map(diamond.stage_structured(), PLANE))
    assert ss.plot.regime_map(stored).get_xlabel().startswith("R_max")


def test_a_scan_opens():
    fresh = ss.scan(*arguments("unfinished"), attractors=True)
    assert_whole(xr.load_dataset(FOLDER / "scan.nc"), fresh)


def test_a_finished_store_opens():
    assert_whole(ss.open_scan(FOLDER / "finished.zarr"), ss.scan(*arguments("finished")))


@pytest.mark.parametrize("name", ["unfinished", "unfinished-ode"])
def test_an_unfinished_store_opens_with_what_it_has(name):
    with pytest.warns(ss.UnresolvedWarning, match="has not got this far"):
        stored = ss.open_scan(FOLDER / f"{name}.zarr")
    done = stored.resolved.values
    assert 0 < done.sum() < done.size
    fresh = ss.scan(*arguments(name))
    for community in stored.community.values:
        had, has = (s.biomass.values[done][:, s.community == community] for s in (stored, fresh))
        np.testing.assert_allclose(had, has[:, : had.shape[1]], rtol=1e-9)
    assert stored.biomass.count() == fresh.biomass.where(stored.resolved).count()


@made_by_this_jax
def test_the_same_call_returns_a_finished_store_untouched(tmp_path):
    path = shutil.copytree(FOLDER / "finished.zarr", tmp_path / "scan.zarr")
    before = contents(path)
    assert_whole(ss.scan(*arguments("finished"), store=path), ss.scan(*arguments("finished")))
    assert contents(path) == before


@made_by_this_jax
@pytest.mark.parametrize("name", ["unfinished", "unfinished-ode"])
def test_the_same_call_completes_an_unfinished_store(tmp_path, name):
    path = shutil.copytree(FOLDER / f"{name}.zarr", tmp_path / "scan.zarr")
    chunks = contents(path / "biomass" / "c")
    assert_whole(ss.scan(*arguments(name), store=path), ss.scan(*arguments(name)))
    assert chunks.items() < contents(path / "biomass" / "c").items()
