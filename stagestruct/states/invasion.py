"""The growth of a rare population."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stagestruct.ecology.limits import is_traced
from stagestruct.equations.equations import Equations
from stagestruct.equations.names import index_of, label
from stagestruct.numerics.eigenvalue import leading_eigenvalue
from stagestruct.states.cycles.cycle import Cycle
from stagestruct.states.cycles.floquet import invasion_rates
from stagestruct.states.equilibria.equilibrium import Equilibrium, jacobian_at


@partial(jax.jit, static_argnums=(0, 1))
def _into_equilibrium(equations: Equations, invader: int, x: Array, p: Array) -> Array:
    stages = np.flatnonzero(equations.members[invader, equations.dynamic])
    # Stages feed one another, so they grow together at their block's leading eigenvalue.
    return leading_eigenvalue(jacobian_at(equations, x, p)[np.ix_(stages, stages)])


def invasion_rate(resident: Equilibrium | Cycle, invader: str) -> Any:
    """Growth rate of the population `invader` while it is rare, per unit of time.

    `resident` is an equilibrium or a cycle that lacks it. The rate is differentiable.
    """
    if not isinstance(resident, Equilibrium | Cycle):
        raise TypeError(
            f"resident must be an equilibrium or a cycle; got {type(resident).__name__}."
        )
    model = resident.model
    k = index_of("population", invader, tuple(model.populations))
    if not is_traced(resident._mask) and resident._mask[k]:
        raise ValueError(f"{invader} is already a member of {label(resident.community)}.")
    if isinstance(resident, Equilibrium):
        rate = _into_equilibrium(model._equations, k, resident._x, model._vector)
    else:
        rate = invasion_rates(model._equations, resident._orbit, model._vector)[k]
    return (
        jnp.where(resident._mask[k], jnp.nan, rate)
        if is_traced((rate, resident._mask))
        else float(rate)
    )
