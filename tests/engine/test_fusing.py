import jax.numpy as jnp
import numpy as np
import pytest

from stagestruct.engine import fusing
from stagestruct.engine.kernel import Kernel
from stagestruct.engine.paths import Path


def sums():
    kernel = Kernel(lambda _, __, a: jnp.exp(a).sum((0, 1)), first=Path.FULL)
    a = np.random.default_rng(0).normal(size=(30, 10, 70))
    np.testing.assert_allclose(kernel(None, None, a), np.exp(a).sum((0, 1)), rtol=1e-12)
    return kernel.lowered("cpu", None, None, a)


@pytest.mark.parametrize("lacking", ["xla_cpu_prefer_vector_width", fusing._NO_LIBRARY])
def test_an_option_that_xla_lacks_is_no_error(monkeypatch, lacking):
    assert "xla_cpu_small_call" in sums()
    renamed = {k + "_old" * (k == lacking): v for k, v in fusing._OPTIONS.items()}
    monkeypatch.setattr(fusing, "_OPTIONS", renamed)
    if lacking == fusing._NO_LIBRARY:
        monkeypatch.setattr(fusing, "_NO_LIBRARY", f"{lacking}_old")
    assert ("xla_cpu_small_call" in sums()) == (lacking == "xla_cpu_prefer_vector_width")
