"""Cycles with one free parameter, and the functions that vanish at their thresholds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from stagestruct.equations.equations import Equations
from stagestruct.numerics.newton import loop, newton, solve
from stagestruct.states.cycles import floquet, shooting
from stagestruct.states.cycles.shooting import SEGMENTS, TIGHT, Orbit, Shot
from stagestruct.states.log_coordinates import Chart

# The tests in order. Each absent population's growth rate follows them.
KINDS = ("cycle_fold", "period_doubling", "torus", "homoclinic")
FOLD, DOUBLING, TORUS, PERIOD, INVASION = range(5)


class Solution(NamedTuple):
    """A cycle at the parameters `base + value * along`."""

    orbit: Orbit
    value: Any
    # Along the branch, in the packed orbit and the value; not of unit length.
    tangent: Any
    shot: Shot
    converged: Any
    iterations: Any


def packed(orbit: Orbit, value: Any, xp: Any = np) -> Any:
    return xp.append(shooting.pack(orbit, xp), value)


def correct(
    equations: Equations, like: Orbit, z: Any, normal: Any, base: Any, along: Any, *,
    tolerance: float = TIGHT, iterations: int = 12, enough: float = 1e-4, xp: Any = np,
) -> Solution:  # fmt: skip
    """The cycle in the plane through the guess `z` that is normal to `normal`."""
    reference, last = shooting.unpack(z, like, xp), list[Any]()

    def system(y: Any) -> tuple[Any, Any]:
        orbit = shooting.unpack(y, reference, xp)
        shot = shooting.shot_of(equations, orbit, base + y[-1] * along, along[None], tolerance, xp)
        residual, jacobian = shooting.periodic_system(orbit, shot, reference, xp)
        last[:] = shot, xp.vstack([jacobian, normal])
        return xp.append(residual, normal @ (y - z)), last[1]

    enough = 1e-8 if tolerance == TIGHT else enough
    y, converged, used = newton(
        system,
        z,
        tolerance=enough,
        reach=3.0,
        iterations=iterations,
        xp=xp,
        impatient=tolerance > TIGHT,
    )
    if xp is jnp:
        system(y)
    with np.errstate(all="ignore"):
        unit = xp.arange(len(y)) == len(y) - 1
        tangent = solve(last[1], 1.0 * unit, xp) if xp is jnp or converged else normal
        return Solution(shooting.unpack(y, reference, xp), y[-1], tangent, last[0], converged, used)


def own_tests(found: Solution, xp: Any = np) -> Any:
    """Those of `KINDS`. Only their zeros matter, so large values are damped."""
    matrix = floquet.deflated(found.orbit, found.shot, xp)
    values, eye = xp.linalg.eigvals(matrix), xp.eye(len(matrix))
    a, b = np.triu_indices(len(matrix), 1)
    torus = xp.prod(values[a] * values[b] - 1).real
    tests = xp.arcsinh(xp.stack([xp.linalg.det(matrix - eye), xp.linalg.det(matrix + eye), torus]))
    return xp.append(tests, xp.log(found.orbit.period))


def growth_rates(equations: Equations, found: Solution, p: Any, xp: Any = np) -> Any:
    """Of each absent population while rare; NaN for a member."""
    chart, orbit = Chart(equations), found.orbit
    if chart.is_log.all() or (xp is np and orbit.core[~chart.is_log].all()):
        rates = (found.shot.ends - orbit.nodes)[chart.heads].sum(1) / orbit.period
    else:
        rates = xp.asarray(floquet.invasion_rates(equations, orbit, p))
    return xp.where(orbit.core[chart.heads], np.nan, rates)


def metric(orbit: Orbit, span: Any, usual: Any = None, xp: Any = np) -> Any:
    """Weights for changes of the packed cycle: wide swings and rare members may move far."""
    room = 0.6 + 0.12 * xp.ptp(orbit.nodes, axis=1)
    if usual is not None:
        room = room + 0.6 * xp.maximum(usual - orbit.nodes.max(1) - 3, 0)
    nodes = xp.tile(xp.where(orbit.core, 1 / (room * np.sqrt(SEGMENTS)), 0.0), SEGMENTS)
    return xp.concatenate([nodes, xp.array([2.0, 6 / span])])


def locate(
    equations: Equations, test: int, like: Orbit, z: Any, normal: Any, base: Any, along: Any,
    xp: Any = np, rough: bool = False,
) -> Solution:  # fmt: skip
    """The threshold near `z`, by secants along the branch.

    A `rough` one, for drawing, has about six digits.
    """
    # A tiny cycle's multiplier is so near 1 that nothing rough can place it.
    rough = rough and np.ptp(like.nodes[like.core], axis=1).max() > 0.1
    tolerance, close, near = (1e-9, 1e-5, 1e-4) if rough else (TIGHT, 2e-9, 1e-7)

    def at(z: Any) -> tuple[Solution, Any]:
        found = correct(
            equations, like, z, normal, base, along, tolerance=tolerance, iterations=8, xp=xp
        )
        if xp is np and not found.converged:
            return found, np.nan
        if test >= INVASION:
            return found, growth_rates(equations, found, base + found.value * along, xp)[
                test - INVASION
            ]
        return found, own_tests(found, xp)[test]

    def step(state: Any) -> Any:
        count, found, before, move = state
        onward = packed(found.orbit, found.value, xp) + move * found.tangent
        found, value = at(onward)
        secant = xp.where(value == 0, 0.0, move * value / (before - value))
        ahead = xp.where(count == 0, 1e-3 if rough else 1e-4, xp.clip(secant, -0.4, 0.4))
        return count + 1, found, value, xp.where(found.converged, ahead, np.nan)

    def unfinished(state: Any) -> Any:
        return (state[0] == 0) | ((xp.abs(state[3]) > close) & (state[0] < (6 if rough else 10)))

    size = like.nodes.shape
    nothing = Shot(
        xp.zeros(size), xp.zeros(size), xp.zeros((size[0], *size)), xp.zeros((size[0], 1, size[1]))
    )
    first = Solution(
        shooting.unpack(z, like, xp), z[-1], 0 * z, nothing, xp.bool_(True), xp.int32(0)
    )
    state = xp.int32(0), first, xp.float64(np.nan), xp.float64(0)
    _, found, _, move = loop(unfinished, step, state, xp)
    # The last secant is applied without another solve.
    y = packed(found.orbit, found.value, xp) + move * found.tangent
    with np.errstate(all="ignore"):
        orbit = shooting.unpack(y, found.orbit, xp)
    return found._replace(orbit=orbit, value=y[-1], converged=xp.abs(move) <= near)


def multipliers(found: Solution, xp: Any = np) -> Any:
    """Those within the community, without the trivial one."""
    return xp.linalg.eigvals(floquet.deflated(found.orbit, found.shot, xp)) + 0j


def is_genuine(test: int, found: Solution, xp: Any = np, within: float = 1e-4) -> Any:
    """Whether a multiplier is where the test says, on an orbit that is no equilibrium."""
    values = multipliers(found, xp)
    flat = xp.where(found.orbit.core, xp.ptp(found.orbit.nodes, axis=1), 0.0).max() < 1e-5
    if test >= PERIOD:
        return ~flat
    off = (
        xp.where(values.imag != 0, xp.abs(xp.abs(values) - 1), 1.0)
        if test == TORUS
        else xp.abs(values - (1, -1)[test])
    )
    # Rounding in the largest multiplier blurs the others.
    return ~flat & (off.min() < within) & (xp.abs(values).max() < 1e11)
