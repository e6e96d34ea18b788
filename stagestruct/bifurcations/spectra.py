"""Eigenvalues along curves of equilibria, as continuous test functions."""

import numpy as np

from stagestruct.ecology.equations import Equations
from stagestruct.states.newton import TRACE, jacobians

# Real parts this small beside the matrix are rounding error.
_NOISE = 2e-14


def relative_jacobians(equations: Equations, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The Jacobians in relative changes of biomass, with lanes first. Units cannot skew these."""
    size = np.maximum(x[equations.dynamic].T, TRACE)
    return np.nan_to_num(jacobians(equations, x, p) * size[:, None, :] / size[:, :, None])


def descending(matrices: np.ndarray) -> np.ndarray:
    """Eigenvalues by falling real part, which is set to 0 where it is rounding error."""
    if not matrices.shape[-1]:
        return np.zeros((len(matrices), 0), complex)
    values = matrices[:, 0] + 0j if matrices.shape[-1] == 1 else np.linalg.eigvals(matrices) + 0j
    size = np.abs(values).max(1, keepdims=True)
    values.real[np.abs(values.real) < _NOISE * size + 1e-10 * np.abs(values.imag) + 1e-80] = 0
    return np.sort(values)[:, ::-1]


def residents(equations: Equations, community: int) -> np.ndarray:
    """The places, among the dynamic variables, of those that a community leaves free."""
    mask = (community >> np.arange(len(equations.members))) & 1 == 1
    return np.flatnonzero(equations.present(mask)[equations.dynamic])


def block(matrices: np.ndarray, places: np.ndarray) -> np.ndarray:
    return matrices[:, places[:, None], places]


def spectra(equations: Equations, matrices: np.ndarray, community: np.ndarray) -> np.ndarray:
    """The residents' eigenvalues, padded with NaN, and then each absent population's growth rate.

    Their real parts are continuous, and change sign at thresholds only: never at a neutral saddle.
    """
    size, members = len(equations.dynamic), equations.members[:, equations.dynamic]
    values = np.full((size + len(members), len(matrices)), np.nan + 0j)
    for bits in np.unique(community):
        lanes, places = np.flatnonzero(community == bits), residents(equations, bits)
        values[: len(places), lanes] = descending(block(matrices[lanes], places)).T
    for k, stages in enumerate(members):
        lanes = np.flatnonzero(community >> k & 1 == 0)
        values[size + k, lanes] = descending(block(matrices[lanes], np.flatnonzero(stages)))[:, 0]
    return values


def stable_between(tests: np.ndarray) -> np.ndarray:
    """Whether each vertex is stable: no test is positive, and not all of one are zero."""
    return ~(tests > 0).any(0) & ~(tests == 0).all(1).any()
