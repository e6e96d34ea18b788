import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import diamond
import pentagon
import stagestruct as ss
from stagestruct.engine import kernel as lanes
from stagestruct.engine import paths
from stagestruct.numerics import linear
from stagestruct.states.runs import segments

MODEL = diamond.stage_structured()
AXES = {"R_max": np.linspace(0.002, 0.6, 24), "q_C": np.linspace(0, 1, 12)}
NAMES = ["q_C", "R_max"]
SCRIPT = """
import sys, jax, numpy as np, diamond, stagestruct as ss
from stagestruct.engine import paths
from stagestruct.engine.kernel import Kernel

used, call = set(), Kernel.__call__
def watched(*arguments, **options):
    used.add(paths.device())
    return call(*arguments, **options)
Kernel.__call__ = watched

axes = {"R_max": np.linspace(0.002, 0.6, 24), "q_C": np.linspace(0, 1, 12)}
ss.scan(diamond.stage_structured(), axes, tile_size=24).to_netcdf(sys.argv[1])
print(len(used - {None}))
"""


def test_a_scan_spreads_over_all_devices(tmp_path):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3"}
    command = [sys.executable, "-c", SCRIPT, tmp_path / "scan.nc"]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stderr
    assert run.stdout.strip() == "3"
    spread = xr.load_dataset(tmp_path / "scan.nc")
    xr.testing.assert_allclose(spread, ss.scan(MODEL, AXES), rtol=1e-9, atol=1e-12)


def programs_for_cuda(monkeypatch, work):
    """The program of each kernel that `work` calls, by the name of its function."""
    calls, call = {}, lanes.Kernel.__call__

    def recorded(kernel, *arguments, **options):
        calls[kernel] = arguments
        return call(kernel, *arguments, **options)

    monkeypatch.setattr(lanes.Kernel, "__call__", recorded)
    work()
    return {k._function.__name__: k.lowered("cuda", *arguments) for k, arguments in calls.items()}


def library_calls(program):
    return set(re.findall(r"custom_call @([\w.$]+)", program))


def test_kernels_for_cuda_call_neither_the_host_nor_a_library(monkeypatch):
    axes = {"R_max": [0.3], "q_C": [0.1, 0.3]}
    programs = programs_for_cuda(monkeypatch, lambda: ss.scan(MODEL, axes, NAMES, attractors=True))
    assert {"find_root", "slopes_of"} < set(programs)
    for name, program in programs.items():
        assert not library_calls(program), name
        assert "callback" not in program, name
        assert "xla_cpu" not in program, name
        # One batch holds all the lanes of a call, so no loop runs over them.
        widths = set(re.findall(r"tensor<(?:\d+x)*(\d{2,})xf64>", program))
        assert "32768" in widths, name
        assert "64" not in widths, name


def test_large_systems_call_no_library_either():
    # On a CPU, LAPACK's batches would also make kernels on several threads wait for each other.
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(13, 13, 5)), rng.normal(size=(13, 2, 5))
    kernel = lanes.Kernel(lambda _, __, a, b: linear.solve(a, b))
    for platform in ("cuda", "cpu"):
        assert not library_calls(kernel.lowered(platform, None, None, a, b))
    solved = kernel(None, None, a, b)
    np.testing.assert_allclose(np.einsum("ijl,jkl->ikl", a, solved.x), b, atol=1e-10)
    np.testing.assert_array_equal(solved.sign, np.sign(np.linalg.det(a.T)))


def test_a_gpus_batches_give_the_same_result(monkeypatch):
    axes = {"R_max": [0.1, 0.3], "q_C": [0.3]}
    expected = ss.scan(MODEL, axes)
    monkeypatch.setattr(paths, "platform", lambda: "gpu")
    monkeypatch.setattr(lanes, "ACCELERATOR_WIDTHS", (16, 512))
    xr.testing.assert_allclose(ss.scan(MODEL, axes), expected, rtol=1e-9)


def test_on_a_gpu_the_runs_of_many_sets_share_a_batch_whatever_the_threads(monkeypatch):
    table = ss.sobol({"R_max": (0.01, 0.6), "q_C": (0, 0.5)}, 1400)
    expected = ss.scan(MODEL, table, attractors=True)
    widths, call = [], lanes.Kernel.__call__

    def recorded(kernel, static, shared, *arrays, **options):
        if kernel is segments._KERNEL:
            widths.append(arrays[0].shape[-1])
        return call(kernel, static, shared, *arrays, **options)

    monkeypatch.setattr(lanes.Kernel, "__call__", recorded)
    monkeypatch.setattr(paths, "has_accelerator", lambda: True)
    found = ss.scan(MODEL, table, attractors=True, threads=8)
    assert widths[0] >= lanes.ACCELERATOR_WIDTHS[-1]
    xr.testing.assert_equal(found.attractors, expected.attractors)


RESIDENT = """
import sys, jax, numpy as np, pandas as pd, diamond, pentagon, stagestruct as ss
from stagestruct.engine import paths
from stagestruct.maps.scans import resident
from tests.engine.test_devices import jobs

used, solve = [], resident.solve_tile
def watched(*given):
    found = solve(*given)
    used.append((jax.config.jax_default_device, found.unusual.mean()))
    return found
resident.solve_tile = watched
paths.has_accelerator = lambda: True
todo = jobs()
jax.config.update("jax_transfer_guard", "disallow")
for k, (model, points, names) in enumerate(todo):
    ss.scan(model, points, names, tile_size=2500).to_netcdf(f"{sys.argv[1]}/{k}.nc")
devices, unusual = zip(*used)
print(len(set(devices)), max(unusual))
"""


def jobs():
    """A grid with degenerate edges, and a table."""
    grid = {"R_max": np.linspace(0, 0.6, 100), "q_C": np.linspace(0, 1, 50)}
    table = ss.sobol({"R_tot": (0.01, 20), "m_TC": (0.01, 0.35)}, 5000)
    return [(MODEL, grid, NAMES), (pentagon.web("type3"), table, [])]


def test_a_tile_that_stays_on_its_device_gives_the_same_result(tmp_path):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    command, root = [sys.executable, "-c", RESIDENT, tmp_path], Path(__file__).parents[2]
    run = subprocess.run(
        command, env=environment, cwd=root, capture_output=True, text=True, timeout=900
    )
    assert run.returncode == 0, run.stderr
    devices, left_to_the_host = run.stdout.split()
    assert (int(devices), float(left_to_the_host) < 0.1) == (2, True)
    for k, job in enumerate(jobs()):
        with warnings.catch_warnings(action="ignore", category=ss.UnresolvedWarning):
            expected = ss.scan(*job)
        xr.testing.assert_allclose(
            xr.load_dataset(tmp_path / f"{k}.nc"), expected, rtol=1e-7, atol=1e-10
        )
