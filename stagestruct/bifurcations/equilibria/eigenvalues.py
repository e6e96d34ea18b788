"""Eigenvalues along curves of equilibria, as continuous test functions."""

import numpy as np
from jaxtyping import Bool, Complex, Float

from stagestruct.arrays import Array, Indices, LaneInts, LaneParameters, LaneStates, StackedMatrices
from stagestruct.equations.equations import Equations
from stagestruct.numerics.crossings import Vertices
from stagestruct.numerics.linear import eigenvalues_of
from stagestruct.states.rates import TRACE, TRACE_EFFECT, jacobians

# A real part is rounding error below these shares of the largest eigenvalue, and of its own
# imaginary part: a centre's Jacobian is exact only as far as its equilibrium is.
_NOISE, _NOISE_OF_A_CENTRE = 2e-14, 1e-10
UNDEFINED = "the Jacobian is undefined (NaN or infinite), so stability is unknown"


def relative_jacobians(equations: Equations, x: LaneStates, p: LaneParameters) -> StackedMatrices:
    """The Jacobians in relative changes of biomass. Units cannot skew these."""
    size = np.maximum(x[equations.dynamic].T, TRACE)
    with np.errstate(all="ignore"):
        matrices = jacobians(equations, x, p) * size[:, None, :] / size[:, :, None]
    return np.where(np.isinf(matrices), np.nan, matrices)


def descending(matrices: StackedMatrices) -> Complex[Array, "lanes n"]:
    """Eigenvalues by falling real part, which is set to 0 where it is rounding error.

    They are NaN for a matrix with an undefined entry.
    """
    if not matrices.shape[-1]:
        return np.zeros((len(matrices), 0), complex)
    defined = np.isfinite(matrices).all((1, 2))
    if not defined.all():
        values = np.full(matrices.shape[:2], np.nan + 0j)
        values[defined] = descending(matrices[defined])
        return values
    values = matrices[:, 0] + 0j if matrices.shape[-1] == 1 else eigenvalues_of(matrices)
    size = np.abs(values).max(1, keepdims=True)
    noise = _NOISE * size + _NOISE_OF_A_CENTRE * np.abs(values.imag) + TRACE_EFFECT
    values.real[np.abs(values.real) < noise] = 0
    return np.sort(values)[:, ::-1]


def residents(equations: Equations, community: int) -> Indices:
    """The places, among the dynamic variables, of those that a community leaves free."""
    mask = int(community) & equations.bits != 0
    return np.flatnonzero(equations.resident(mask)[equations.dynamic])


def block(matrices: StackedMatrices, places: Indices) -> StackedMatrices:
    return matrices[:, places[:, None], places]


def invaders_growth(
    equations: Equations, matrices: StackedMatrices, community: LaneInts
) -> Complex[Array, "populations lanes"]:
    """NaN for the members."""
    growth = np.full((len(equations.bits), len(matrices)), np.nan + 0j)
    for k, stages in enumerate(equations.members[:, equations.dynamic]):
        lanes = np.flatnonzero(community & equations.bits[k] == 0)
        growth[k, lanes] = descending(block(matrices, np.flatnonzero(stages))[lanes])[:, 0]
    return growth


def spectra(
    equations: Equations, matrices: StackedMatrices, community: LaneInts
) -> Complex[Array, "tests lanes"]:
    """The residents' eigenvalues, padded with NaN, and then each absent population's growth rate.

    Their real parts are continuous, and change sign at thresholds only: never at a neutral saddle.
    A last row is 1 where any of them is undefined, and otherwise -1.
    """
    size, members = len(equations.dynamic), equations.members[:, equations.dynamic]
    values = np.full((size + len(members) + 1, len(matrices)), np.nan + 0j)
    undefined = np.zeros(len(matrices), bool)
    for bits in np.unique(community):
        lanes, places = np.flatnonzero(community == bits), residents(equations, bits)
        values[: len(places), lanes] = descending(block(matrices[lanes], places)).T
        undefined[lanes] = np.isnan(values[: len(places), lanes]).any(0)
    values[size:-1] = invaders_growth(equations, matrices, community)
    absent = np.asarray(community & equations.bits[:, None] == 0, bool)
    undefined |= (absent & np.isnan(values[size:-1])).any(0)
    values[-1] = np.where(undefined, 1, -1)
    return values


def undefined_ends(v: Vertices, row: int) -> Indices:
    """The first and last vertex of each stretch on which `row`, the last of `spectra`, is 1.

    A curve's very end does not count alone: a bound such as a capacity of 0 is often singular.
    """
    undefined, joined = v.tests[row] > 0, np.diff(v.curve) == 0
    inner = np.r_[False, joined] & np.r_[joined, False]
    linked = joined & undefined[:-1] & undefined[1:]
    left, right = np.r_[False, linked], np.r_[linked, False]
    return np.flatnonzero(undefined & ((left != right) | (inner & ~left)))


def stable_between(tests: Float[Array, "tests vertices"]) -> Bool[Array, " vertices"]:
    """Whether each vertex is stable: no test is positive, and not all of one are zero."""
    return ~(tests > 0).any(0) & ~(tests == 0).all(1).any()
