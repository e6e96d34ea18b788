"""The coefficients that tell one kind of fold or Hopf point from another (Kuznetsov 2004)."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from stagestruct.arrays import (
    Array,
    ArrayModule,
    LaneFloats,
    LaneParameters,
    LaneVectors,
    Matrix,
    Parameters,
    StackedMatrices,
    Vector,
)
from stagestruct.engine.kernel import Kernel
from stagestruct.equations.derivatives import evaluate
from stagestruct.equations.equations import Equations
from stagestruct.equations.expressions.vectors import derivative, functions_for
from stagestruct.states.rates import TRACE, dynamic_rates, whole_state

# A sum this small beside its terms is rounding error.
_NOISE = 1e-11
_Rows = Float[Array, "lanes dynamic"]
_ComplexRows = Complex[Array, "lanes dynamic"]


def _derivatives(
    equations: Equations, x: Vector, p: Parameters, a: Vector, b: Vector, c: Vector
) -> Vector:
    first = partial(derivative, partial(dynamic_rates, equations, p=p), direction=a)
    second = partial(derivative, first, direction=b)
    return functions_for(x).concatenate([second(x), derivative(second, x, c)])


def _forms(
    equations: Equations,
    _: None,
    x: LaneVectors,
    p: LaneParameters,
    directions: Float[Array, "3 dynamic lanes"],
) -> Float[Array, "2 dynamic lanes"]:
    """The rates' second derivative along the first two directions, and the third along all."""
    return evaluate(_derivatives, equations, x.clip(TRACE), p, *directions).reshape(2, len(x), -1)


_kernel = Kernel(_forms, batches=4)


class Forms:
    """Multilinear forms at some states. All arrays have the states on their first axis."""

    def __init__(self, equations: Equations, x: _Rows, p: Matrix, xp: ArrayModule = np) -> None:
        self.equations, self.x, self.p, self.xp = equations, x, p, xp

    def real(self, *triples: tuple[_Rows, _Rows, _Rows]) -> tuple[Array, Array]:
        xp, count = self.xp, len(triples)
        directions = xp.concatenate(
            [xp.stack([a.T for a in triple]) for triple in triples], axis=-1
        )
        function: Any = _kernel if xp is np else _forms
        both = function(
            self.equations, None, xp.tile(self.x.T, count), xp.tile(self.p.T, count), directions
        )
        both = xp.transpose(both.reshape(2, -1, count, len(self.x)), (0, 2, 3, 1))
        return both[0], both[1]

    def bilinear(self, a: _ComplexRows, b: _ComplexRows) -> _ComplexRows:
        pairs = [(u, w, u) for u in (a.real, a.imag) for w in (b.real, b.imag)]
        rr, ri, ir, ii = self.real(*pairs)[0]
        return rr - ii + 1j * (ri + ir)


def lyapunov_coefficient(
    forms: Forms,
    jacobian: StackedMatrices,
    resident: Bool[Array, "lanes dynamic"],
    v: _Rows,
    frequency: LaneFloats,
) -> LaneFloats:
    """The first, in plain biomass with a unit eigenvector; 0 where it is lost in rounding.

    `v` is a real vector in the critical plane.
    """
    xp = forms.xp
    eye, w = xp.eye(v.shape[1]), frequency[:, None]
    a = xp.where(resident[:, :, None] & resident[:, None, :], jacobian, -eye * w[..., None])

    def solve(matrix: Array, b: _ComplexRows) -> _ComplexRows:
        return xp.linalg.solve(matrix, b[..., None])[..., 0]

    q = v - 1j * (a @ v[..., None])[..., 0] / w
    q = q / xp.linalg.norm(q, axis=1, keepdims=True)
    # The coefficient grows as the square of the eigenvector, whose length is 1 as it is shown.
    stretch = forms.equations.stretch(whole_state(forms.equations, forms.x.T))[
        forms.equations.dynamic
    ]
    length = xp.linalg.norm(q * stretch.T, axis=1)
    shifted = a - 1j * w[..., None] * (eye + q[:, :, None] * q.conj()[:, None, :])
    left = solve(xp.swapaxes(shifted, 1, 2), q.conj())
    left = left / (left * q).sum(1, keepdims=True)

    r, i = q.real, q.imag
    (rr, ii, _, _), (rrr, iir, rri, iii) = forms.real((r, r, r), (i, i, r), (r, r, i), (i, i, i))
    steady = solve(a, rr + ii)
    double = solve(2j * w[..., None] * eye - a, forms.bilinear(q, q))
    terms = (
        rrr + iir + 1j * (rri + iii),
        -2 * forms.bilinear(q, steady + 0j),
        forms.bilinear(q.conj(), double),
    )
    total = sum((left * term).sum(1).real for term in terms)
    noise = _NOISE * sum(xp.abs(left * term).sum(1) for term in terms)
    return xp.where(xp.abs(total) < noise, 0.0, total) / (2 * frequency * length**2)
