"""The kernel that differentiates an equilibrium in each lane with respect to some parameters."""

from jaxtyping import Float

from stagestruct.arrays import Array, LaneInts, LaneMask, LaneParameters, LaneStates, State
from stagestruct.engine.kernel import Kernel
from stagestruct.equations.derivatives import linearise
from stagestruct.equations.equations import Equations
from stagestruct.equations.graph import Node
from stagestruct.numerics import linear
from stagestruct.numerics.control import barrier, module_of
from stagestruct.states.rates import TRACE, TRACE_EFFECT, resident_variables


def _by_chosen(
    static: tuple[Equations, tuple[int, ...]], chosen: list[Node], x: list[Node], p: list[Node]
) -> list[Node]:
    equations, positions = static
    given = dict(zip(positions, chosen, strict=True))
    return equations.balance(x, [given.get(k, value) for k, value in enumerate(p)])


def _slopes(
    static: tuple[Equations, tuple[int, ...]],
    usual: State,
    x: LaneStates,
    p: LaneParameters,
    community: LaneInts,
) -> tuple[Float[Array, "chosen variables lanes"], LaneMask]:
    """The slopes, and whether all are finite."""
    xp, (equations, positions) = module_of(x), static
    resident, at = resident_variables(equations, community), x.clip(TRACE)
    jacobian = linearise(Equations.balance, equations, at, p)[1]
    forcing = linearise(_by_chosen, static, xp.stack([p[k] for k in positions]), at, p)[1]
    matrix = xp.where(resident[:, None] & resident[None], -jacobian, 0.0)
    # Rows are scaled so that rounding does not depend on the variables' units.
    size = xp.where(x > 0, x, usual[:, None])
    weight = barrier(1 / (xp.abs(matrix) * size[None]).max(1))[:, None]
    matrix = xp.where(resident[:, None], matrix * weight, linear.identity(len(x)))
    solved = linear.solve(matrix, xp.where(resident[:, None], forcing * weight, 0.0))
    zero = ~resident[:, None] | (xp.abs(solved.x) < TRACE_EFFECT)
    slopes = xp.where(zero, 0.0, solved.x).swapaxes(0, 1)
    return slopes, xp.isfinite(slopes).all((0, 1))


solve_slopes = Kernel(_slopes)
