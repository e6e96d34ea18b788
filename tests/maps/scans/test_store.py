import errno
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import diamond
import stagestruct as ss
from tests.examples import DATA

MODEL = diamond.stage_structured()
AXES = {"R_max": np.linspace(0.002, 0.6, 24), "q_C": np.linspace(0, 1, 12)}
NAMES = ["q_C", "R_max"]
SCRIPT = """
import signal, sys, numpy as np, diamond, stagestruct as ss
signal.signal(signal.SIGINT, signal.default_int_handler)
axes = {"R_max": np.linspace(0.002, 0.6, 24), "q_C": np.linspace(0, 1, 12)}
ss.scan(diamond.stage_structured(), axes, ["q_C", "R_max"], store=sys.argv[1], tile_size=6)
"""


@pytest.fixture(scope="module")
def expected():
    return ss.scan(MODEL, AXES, NAMES)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("stores") / "scan.zarr"
    ss.scan(MODEL, AXES, NAMES, store=path, tile_size=72)
    return path


def assert_same(result, expected):
    xr.testing.assert_allclose(result, expected, rtol=1e-9, atol=1e-12)
    assert result.attrs == expected.attrs


def snapshot(path):
    files = [path, *path.rglob("*")]
    return {f: (f.stat().st_mtime_ns, f.is_file() and f.read_bytes()) for f in files}


def done(path):
    if not (path / "tile_done" / "c" / "0").exists():
        return np.zeros(1, bool)
    return zarr.open_array(path / "tile_done", mode="r")[:]


def started(path):
    """A scan in another process, with some tiles written."""
    process = subprocess.Popen([sys.executable, "-c", SCRIPT, path], stderr=subprocess.PIPE)
    while done(path).sum() < 3:
        assert process.poll() is None, process.stderr.read().decode()
        time.sleep(0.005)
    return process


def test_a_store_holds_the_result_in_memory(finished, expected):
    assert_same(ss.open_scan(finished), expected)
    assert_same(ss.open_scan(finished, chunks={}), expected)


def test_xarray_alone_reads_a_store(finished, expected):
    plain = xr.open_zarr(finished)
    assert sorted(plain.community.values) == sorted(expected.community.values)
    np.testing.assert_allclose(
        plain.biomass.sum("equilibrium"), expected.biomass.sum("equilibrium")
    )


def test_a_table_keeps_its_labels_and_attractors(tmp_path):
    table = pd.DataFrame({"R_max": [0.3, 0.002, 0.2], "site": ["Å", "=A1", ""]}, list("xyz"))
    options = {"attractors": True, "tile_size": 1}
    result = ss.scan(MODEL, table, store=tmp_path / "s", **options)
    assert_same(result, ss.scan(MODEL, table, **options))
    assert result.site.sel(point="y") == "=A1"
    result.to_netcdf(tmp_path / "s.nc")
    assert_same(xr.load_dataset(tmp_path / "s.nc"), result)
    with pytest.raises(ValueError, match="points differ"):
        ss.scan(MODEL, table.assign(site="b"), store=tmp_path / "s", **options)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_scan_resumes(tmp_path, expected, how):
    path = tmp_path / "scan.zarr"
    with started(path) as process:
        process.send_signal(how)
        process.communicate()
    assert not done(path).all()
    with pytest.warns(ss.UnresolvedWarning, match="has not got this far"):
        part = ss.open_scan(path)
    assert part.resolved.any()
    across = -(-len(AXES["q_C"]) // zarr.open_array(path / "doubt", mode="r").chunks[1])
    tiles = [path / f"biomass/c/{k // across}/{k % across}" for k in np.flatnonzero(done(path))]
    before = list(map(snapshot, tiles))
    assert_same(ss.scan(MODEL, AXES, NAMES, store=path), expected)
    assert list(map(snapshot, tiles)) == before


def test_a_disk_may_fill_at_any_write(tmp_path, monkeypatch):
    """Each run gets one write further than the last, so every state of the folder is resumed."""
    axes, replace, room = {"R_max": [0.002, 0.3]}, Path.replace, [0]

    def limited(self, target):
        room[0] -= 1
        if room[0] < 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(self, target)

    expected, failures = ss.scan(MODEL, axes), 0
    monkeypatch.setattr(Path, "replace", limited)
    while True:
        path, room[0] = tmp_path / str(failures), failures
        try:
            ss.scan(MODEL, axes, store=path, tile_size=1, threads=1)
            break
        except OSError as error:
            assert "finished tiles are safe" in str(error)
        failures, room[0] = failures + 1, 10**6
        assert_same(ss.scan(MODEL, axes, store=path), expected)
    assert failures > 20


def test_a_second_process_waits_for_the_first(tmp_path, expected):
    path = tmp_path / "scan.zarr"
    with started(path) as process, ThreadPoolExecutor(1) as pool:
        process.send_signal(signal.SIGSTOP)
        with pytest.warns(UserWarning, match="another run is writing") as seen:
            second = pool.submit(ss.scan, MODEL, AXES, NAMES, path)
            while not len(seen) and not second.done():
                time.sleep(0.01)
        process.send_signal(signal.SIGCONT)
        assert_same(second.result(), expected)
        assert process.wait() == 0


@pytest.mark.filterwarnings("ignore:another run is writing")
def test_runs_that_begin_together_agree(tmp_path, expected):
    def run(size):
        return ss.scan(MODEL, AXES, NAMES, tmp_path / "s", tile_size=size).load()

    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(run, [50, 100, 300]):
            assert_same(result, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": diamond.stage_structured("inclusive")}, "equations differ"),
        ({"model": MODEL.replace(z=0.02)}, "z=0.01, not 0.02"),
        ({"points": AXES | {"q_C": AXES["q_C"] * 0.999}}, "points differ"),
        ({"points": dict(reversed(AXES.items()))}, "points differ"),
        ({"sensitivities": ["q_C"]}, "sensitivities="),
        ({"attractors": True}, "attractors=False"),
    ],
)
def test_another_scan_is_refused(finished, change, message):
    before = snapshot(finished)
    call = {"model": MODEL, "points": AXES, "sensitivities": NAMES, "store": finished}
    with pytest.raises(ValueError, match=message):
        ss.scan(**(call | change))
    assert snapshot(finished) == before


def test_a_finished_store_is_only_read(finished, expected):
    before = snapshot(finished)
    assert_same(ss.scan(MODEL, AXES, NAMES, store=finished), expected)
    assert snapshot(finished) == before


@pytest.mark.parametrize(
    "make",
    [
        lambda path: path.write_text("thesis"),
        lambda path: (path.mkdir(), (path / "thesis.tex").write_text("thesis")),
        lambda path: (path / "figures").mkdir(parents=True),
        lambda path: (path.mkdir(), (path / "zarr.json").write_text("[")),
        lambda path: zarr.open_group(path, mode="w", attributes={"owner": "someone else"}),
    ],
)
def test_what_is_not_ours_is_left_alone(tmp_path, make):
    make(tmp_path / "s")
    before = snapshot(tmp_path)
    for use in (lambda path: ss.scan(MODEL, AXES, store=path), ss.open_scan):
        with pytest.raises(ValueError, match="not the store of a scan"):
            use(tmp_path / "s")
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("name", ["..", "zarr.json", "tile_done", "Biomass"])
def test_a_column_cannot_take_the_place_of_a_file(tmp_path, name):
    with pytest.raises(ValueError, match="rename it"):
        ss.scan(MODEL, pd.DataFrame({"R_max": [0.2], name: ["a"]}), store=tmp_path / "s")
    assert not list(tmp_path.iterdir())


def test_a_later_format_is_refused(finished, tmp_path):
    path = shutil.copytree(finished, tmp_path / "s")
    zarr.open_group(path, mode="r+").update_attributes({"format_version": 2})
    with pytest.raises(ValueError, match="format version 2"):
        ss.open_scan(path)


def test_a_stored_scan_needs_less_memory_than_its_result(finished, tmp_path):
    axes = {"R_max": np.linspace(0.002, 0.6, 400), "q_C": np.linspace(0, 1, 200)}
    tracemalloc.start()
    result = ss.scan(MODEL, axes, NAMES, store=tmp_path / "s", tile_size=2500, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.nbytes / 3


def test_a_scan_of_format_1_opens():
    stored = ss.open_scan(DATA / "scan-v1.zarr")
    assert stored.format_version == 1
    assert list(stored.site.values) == ["poor", "rich"]
    table = pd.DataFrame({name: stored[name].values for name in ("site", "R_max", "q_C")})
    fresh = ss.scan(MODEL, table, NAMES, attractors=True)
    xr.testing.assert_allclose(stored, fresh, rtol=1e-9, atol=1e-12)


def test_a_regime_map_of_format_1_opens():
    stored = xr.load_dataset(DATA / "scan-v1-regime-map.nc")
    assert (stored.stagestruct, stored.format_version) == ("regime_map", 1)
    fresh = ss.regime_map(MODEL, {name: stored[name].values for name in ("R_max", "q_C")})
    xr.testing.assert_equal(stored, fresh)
