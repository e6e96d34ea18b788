"""The stability of a periodic orbit, within its community and against invaders."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from stagestruct.arrays import (
    Array,
    ArrayModule,
    Indices,
    Matrix,
    Parameters,
    Scalar,
    StackedMatrices,
)
from stagestruct.engine.compiled import Compiled
from stagestruct.equations.equations import Equations
from stagestruct.numerics.eigenvalue import leading_eigenvalue
from stagestruct.numerics.implicit import reversible
from stagestruct.states.cycles.shooting import SEGMENTS, Orbit, Shot, flow
from stagestruct.states.log_coordinates import Chart


def _chained(matrices: StackedMatrices) -> Matrix:
    """The product of matrices on the first axis, later ones on the left."""
    while len(matrices) > 1:
        matrices = matrices[1::2] @ matrices[::2]
    return matrices[0]


def monodromy(orbit: Orbit, shot: Shot, xp: ArrayModule) -> Matrix:
    """Of the resident coordinates; the rows and columns of the others are 0."""
    both = orbit.resident[:, None] & orbit.resident
    return _chained(xp.where(both, xp.transpose(shot.by_start, (2, 0, 1)), 0.0))


def deflated(orbit: Orbit, shot: Shot, xp: ArrayModule) -> Matrix:
    """The monodromy matrix with the trivial multiplier moved from 1 to 0.

    Each segment is projected across the flow, so that no later one can magnify an error along it.
    """
    along = xp.where(orbit.resident[:, None], shot.slopes, 0.0).T
    along = along / xp.linalg.norm(along, axis=1, keepdims=True)
    across = xp.diag(orbit.resident) - along[:, :, None] * along[:, None, :]
    both = orbit.resident[:, None] & orbit.resident
    return _chained(across @ xp.where(both, xp.transpose(shot.by_start, (2, 0, 1)), 0.0))


@Compiled
def invader_growth(
    equations: Equations, orbit: Orbit, p: Parameters
) -> list[tuple[Scalar, Matrix]]:
    """For each population while rare: what one period does to its stages, as `exp(a) * matrix`."""
    chart = Chart(equations)
    stages = [np.flatnonzero(chart.groups[head]) for head in chart.heads]
    # Copy j of the orbit starts every absent population with all its biomass in stage j.
    shares = np.zeros((max(map(len, stages)), chart.size))
    for own in stages:
        shares[np.arange(1, len(own)), own[1:]] = 1
    keep = (orbit.resident | chart.is_log)[:, None]
    nodes = jnp.hstack([jnp.where(keep, orbit.nodes, row[:, None]) for row in shares])
    durations = jnp.tile(orbit.mesh * orbit.period, len(shares))
    ends = reversible(lambda a: flow(equations, *a))((nodes, durations, p))
    ends, nodes = (a.reshape(chart.size, len(shares), SEGMENTS) for a in (ends, nodes))

    def over_a_period(own: Indices) -> tuple[Scalar, Matrix]:
        growth, later = (ends - nodes)[own[0], : len(own)], ends[own[1:], : len(own)]
        level = lax.stop_gradient(growth.max(0))
        matrices = jnp.concatenate([1 - later.sum(0, keepdims=True), later]) * jnp.exp(
            growth - level
        )
        return level.sum(), _chained(jnp.transpose(matrices, (2, 0, 1)))

    return [over_a_period(own) for own in stages]


@Compiled
def invasion_rates(
    equations: Equations, orbit: Orbit, p: Parameters
) -> Float[Array, " populations"]:
    """The growth rate of each population while rare. It means nothing for a member."""
    if not equations.populations:
        return jnp.zeros(0)
    blocks = invader_growth(equations, orbit, p)
    return jnp.stack([a + jnp.log(leading_eigenvalue(m)) for a, m in blocks]) / orbit.period
