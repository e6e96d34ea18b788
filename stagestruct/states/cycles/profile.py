"""What a periodic orbit looks like in biomass: its time series, extremes and means."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stagestruct.arrays import (
    Array,
    DynamicMask,
    LaneCoordinates,
    LaneFloats,
    LaneStates,
    Matrix,
    Parameters,
    Scalar,
    Vector,
)
from stagestruct.engine.compiled import Compiled
from stagestruct.equations.derivatives import evaluate
from stagestruct.equations.equations import Equations
from stagestruct.numerics.control import module_of
from stagestruct.numerics.implicit import reversible
from stagestruct.states.cycles.shooting import Orbit, sample
from stagestruct.states.log_coordinates import Chart
from stagestruct.states.rates import whole_state

_MOST_REPEATS = 16
# An orbit repeats if its first state recurs exactly, and the others roughly: one that lingers at a
# saddle passes the first test alone. As shares of the amplitude, these allow for interpolation.
_RECURS_EXACTLY, _RECURS_ROUGHLY = 3e-5, 1e-2
# Keeps the logarithm of an absent variable finite.
_TINY = 1e-300
_Totals = Float[Array, "names variables"]


class Profile(NamedTuple):
    """Each for the rows of the `totals` that it was made with."""

    minimum: Float[Array, " names"]
    maximum: Float[Array, " names"]
    mean: Float[Array, " names"]
    # How many times the orbit repeats itself within its period.
    repeats: Scalar


def biomass(
    equations: Equations, u: LaneCoordinates, resident: DynamicMask, p: Parameters
) -> LaneStates:
    """All variables, with absent ones at exactly 0."""
    xp, chart = module_of(u, resident, p), Chart(equations)
    x = xp.where(whole_state(equations, resident)[:, None], chart.biomass(u, -np.inf), 0.0)
    x = evaluate(Equations.complete, equations, x, p)
    return xp.where(x < 0, 0.0, x)


def _peak(times: Vector, values: Vector) -> Scalar:
    """The top of the parabola through the highest of periodic samples and its neighbours."""
    k, period = jnp.argmax(values[:-1]), times[-1]
    before = (k - 1) % (len(times) - 1)
    left, right = (times[k] - times[before]) % period, times[k + 1] - times[k]
    rise, fall = (values[k] - values[before]) / left, (values[k + 1] - values[k]) / right
    bend = (fall - rise) / (left + right)
    slope = rise + bend * left
    return values[k] - jnp.where(bend < 0, slope**2 / (4 * jnp.where(bend < 0, bend, -1.0)), 0.0)


def summary(equations: Equations, inputs: tuple[Orbit, Parameters, _Totals]) -> Profile:
    """`profile`, with forward derivatives only."""
    orbit, p, totals = inputs
    times, u = sample(equations, orbit, p)
    x = biomass(equations, u.reshape(len(u), -1), orbit.resident, p)
    values, shown = ((totals @ a).reshape(-1, *times.shape) for a in (x, equations.shown(x)))
    simpson = np.r_[1, np.resize([4, 2], times.shape[1] - 2), 1]
    mean = shown @ (simpson / simpson.sum()) @ orbit.mesh

    def closed(a: Matrix) -> Vector:
        return jnp.append(a[:, :-1], a[-1, -1])

    t, logs = closed(times), jnp.log(jax.vmap(closed)(values) + _TINY)
    low, high = (jnp.exp(s * jax.vmap(_peak, (None, 0))(t, s * logs)) for s in (-1, 1))
    path = jnp.where(orbit.resident[:, None], jax.vmap(closed)(u), 0.0)
    parts = np.arange(2, _MOST_REPEATS + 1)
    shifted = (times[:, 0] + orbit.period / parts[:, None]) % orbit.period
    later = jax.vmap(partial(jnp.interp, shifted, t))(path)
    off = (
        jnp.abs(later - path[:, None, : -1 : times.shape[1] - 1]).max(0)
        / jnp.ptp(path, axis=1).max()
    )
    again = (off[:, 0] < _RECURS_EXACTLY) & (off.max(1) < _RECURS_ROUGHLY)
    repeats = jnp.where(again, parts, 1).max().astype(float)
    low, high = jnp.where(low < 2 * _TINY, 0.0, low), jnp.where(values.any((1, 2)), high, 0.0)
    # The first rows are the variables themselves.
    return Profile(equations.shown(low), equations.shown(high), mean, repeats)


@Compiled
def profile(equations: Equations, orbit: Orbit, p: Parameters, totals: _Totals) -> Profile:
    return reversible(partial(summary, equations))((orbit, p, totals))


def time_series(equations: Equations, orbit: Orbit, p: Parameters) -> tuple[LaneFloats, LaneStates]:
    """Times over one period, and the variables there."""
    times, u = sample(equations, orbit, p)
    u = np.hstack([u[..., :-1:4].reshape(len(u), -1), u[:, -1, -1:]])
    return np.append(times[:, :-1:4], times[-1, -1]), biomass(equations, u, orbit.resident, p)
