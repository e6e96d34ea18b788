import os
import shutil
import tempfile

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
# Workers and the programs that tests start inherit this, so each model compiles once in a run.
_OWN_CACHE = None
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _OWN_CACHE = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="stagestruct-")


def pytest_unconfigure():
    if _OWN_CACHE:
        shutil.rmtree(_OWN_CACHE, ignore_errors=True)


@pytest.fixture(params=["INTERPRETED", "FULL"], ids=["first path", "full path"])
def each_path(request):
    """A program that cannot be interpreted is compiled cheaply on the first."""
    from stagestruct.engine.paths import Path, on_path

    with on_path(Path[request.param]):
        yield
