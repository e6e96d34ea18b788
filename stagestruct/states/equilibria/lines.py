"""Lines of equilibria along which a population neither gains nor loses."""

import numpy as np

from stagestruct.arrays import LaneParameters
from stagestruct.states.equilibria.newton import EDGE, FOUND, SINGULAR
from stagestruct.states.equilibria.roots import Roots
from stagestruct.states.equilibria.search import Search
from stagestruct.states.rates import TRACE_EFFECT, complete_states, rates_at


def lines_of_equilibria(search: Search, p: LaneParameters, roots: Roots) -> Roots:
    """A point of each line of equilibria along which an absent stage can be added with no effect.

    A consumer with no losses is steady at any biomass where it has no food. The search passes such
    a community by, or takes a member that nothing feels for rounding error.
    """
    equations = search.equations
    member, stage = np.nonzero(equations.members)
    k, row = np.nonzero(roots.community & equations.bits[member, None] == 0)
    base, at = roots[row], p[:, roots.point[row]]
    if not len(base):
        return base
    added = np.diag(search.scale)[:, stage[k]]
    # Two amounts, since one could happen to be an isolated equilibrium.
    x = np.hstack([base.x + share * added for share in (0, 0.0137, 0.73)])
    before, *after = np.split(rates_at(equations, x, np.tile(at, 3)), 3, axis=1)
    with np.errstate(invalid="ignore"):
        steady = (np.abs(np.array(after) - before) < TRACE_EFFECT).all((0, 1))
    flags = np.full(len(base), FOUND | SINGULAR | EDGE, base.flags.dtype)
    x = np.split(x, 3, axis=1)[1]
    if equations.derived and steady.any():
        x = complete_states(equations, x, at)
    lines = Roots(
        base.point, base.community | equations.bits[member[k]], x, flags, 0 * base.invaders
    )
    return lines[steady & (x >= 0).all(0)]


def with_lines(search: Search, p: LaneParameters, roots: Roots) -> Roots:
    """Roots that are sorted by point and community, with their `lines_of_equilibria` among them."""
    # Such a line comes of a loss that is 0, so one point speaks for all that have its zeros.
    varying = p[(p == 0).any(1) & (p != 0).any(1)]
    zeros = np.random.default_rng(0).integers(2**40, size=len(varying)) @ (varying == 0)
    first = np.unique(zeros, return_index=True)[1]
    lines = lines_of_equilibria(search, p, roots[roots.rows_at(first)[0]])
    if not len(lines):
        return roots
    suspects = np.flatnonzero(np.isin(zeros, zeros[lines.point]))
    both = Roots.join(roots, lines_of_equilibria(search, p, roots[roots.rows_at(suspects)[0]]))
    return both[np.lexsort((both.community, both.point))]
