import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stagestruct  # noqa: F401  (for 64-bit mode)
from stagestruct.numerics import linear, rosenbrock, stability
from stagestruct.numerics.crossings import Vertices, crossings


@pytest.mark.parametrize("size", [1, 4, 14])
def test_batched_solves_match_lapack(size):
    random = np.random.default_rng(size)
    a, b = random.normal(size=(50, size, size)), random.normal(size=(50, size, 2))
    a[::2, 0, 0] *= size == 1
    solved = jax.jit(linear.solve)(np.moveaxis(a, 0, -1), np.moveaxis(b, 0, -1))
    assert np.moveaxis(solved.x, -1, 0) == pytest.approx(np.linalg.solve(a, b), rel=1e-8)
    assert (solved.sign == np.sign(np.linalg.det(a))).all()


def test_the_stability_test_matches_eigenvalues_across_time_scales():
    random = np.random.default_rng(0)
    a = (random.normal(size=(4000, 5, 5)) - 1.8 * np.eye(5)) * 10 ** random.uniform(
        -3, 3, (4000, 5, 1)
    )
    found = np.asarray(jax.jit(stability.verdict)(np.moveaxis(a, 0, -1), np.ones(4000, bool)))
    stable = np.linalg.eigvals(a).real.max(1) < 0
    assert 0.2 < stable.mean() < 0.8
    assert (found != 0).mean() > 0.999
    assert ((found > 0) == stable)[found != 0].all()


def test_the_rosenbrock_step_is_of_fourth_order():
    h, u = jnp.array([0.1, 0.05]), jnp.full((1, 2), 0.3)
    new = rosenbrock.step(lambda y: y * (1 - y), u, u * (1 - u), (1 - 2 * u)[None], h)[0]
    error = new[0] - 1 / (1 + (1 / 0.3 - 1) * np.exp(-h))
    assert np.log2(error[0] / error[1]) == pytest.approx(5, abs=0.3)


def test_two_zeros_between_neighbouring_vertices_are_both_found():
    def tests(s):
        return ((s - 0.431) * (s - 0.432))[None]

    def probe(v, first, share):
        s = v.s[first] + share * (v.s[first + 1] - v.s[first])
        return s[None], tests(s)

    s = np.linspace(0, 1, 11)
    _, found = crossings(Vertices(np.zeros(11, int), s, s[None], tests(s)), probe, 1e-7)
    assert [c.z[0] for c in found] == pytest.approx([0.431, 0.432], abs=1e-10)
