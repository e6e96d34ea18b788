"""The growth of a rare population."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stagestruct.ecology.equations import Equations
from stagestruct.ecology.limits import is_traced
from stagestruct.ecology.names import index_of, label
from stagestruct.numerics.implicit import implicit
from stagestruct.states.equilibrium import Equilibrium, jacobian_at


def leading_eigenvalue(block: Array) -> Array:
    """Of a matrix with no negative entry off its diagonal, where it is real. Differentiable."""
    if len(block) == 1:
        return block[0, 0]
    fixed = lax.stop_gradient(block)
    # Stages that all starve alike share an eigenvalue. A trace of mixing gives it a derivative.
    mixing = 1e-12 * jnp.abs(fixed).max()
    values, vectors = jnp.linalg.eig(fixed + mixing)
    k = jnp.argmax(values.real)
    vector = jnp.abs(vectors[:, k])

    def residual(z: Array, matrix: Array, _: None) -> Array:
        return jnp.append(matrix @ z[:-1] - z[-1] * z[:-1], z[:-1].sum() - 1)

    root = jnp.append(vector / vector.sum(), values[k].real)
    mixed = implicit(residual, root, block + mixing, None)[-1]
    return jnp.linalg.eigvals(fixed).real.max() + (mixed - lax.stop_gradient(mixed))


@partial(jax.jit, static_argnums=(0, 1))
def _into_equilibrium(equations: Equations, invader: int, x: Array, p: Array) -> Array:
    stages = np.flatnonzero(equations.members[invader, equations.dynamic])
    # Stages feed one another, so they grow together at their block's leading eigenvalue.
    return leading_eigenvalue(jacobian_at(equations, x, p)[np.ix_(stages, stages)])


def invasion_rate(resident: Any, invader: str) -> Any:
    """Growth rate of the population `invader` while it is rare, per unit of time.

    `resident` is an equilibrium or a cycle that lacks it. The rate is differentiable.
    """
    if not isinstance(resident, Equilibrium) and not hasattr(resident, "_invasion_rate"):
        raise TypeError(f"resident must be an equilibrium or a cycle; got {type(resident).__name__}.")
    model = resident.model
    k = index_of("population", invader, tuple(model.populations))
    if not is_traced(resident._mask) and resident._mask[k]:
        raise ValueError(f"{invader} is already a member of {label(resident.community)}.")
    if isinstance(resident, Equilibrium):
        rate = _into_equilibrium(model._equations, k, resident._x, model._vector)
    else:
        rate = resident._invasion_rate(k)
    return jnp.where(resident._mask[k], jnp.nan, rate) if is_traced((rate, resident._mask)) else float(rate)
