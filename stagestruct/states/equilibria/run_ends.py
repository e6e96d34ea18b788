"""The equilibrium that a run is approaching, without the populations that are dying out."""

import numpy as np
from jaxtyping import Float

from stagestruct.arrays import Array, PopulationMask
from stagestruct.ecology.system import System
from stagestruct.states import communities
from stagestruct.states.equilibria.newton import FOUND
from stagestruct.states.equilibria.steady_state import SteadyState, root_near, solve_near
from stagestruct.states.rates import rates_at

# A population in decline is first left out if it has fallen to this share of its peak.
_FALLEN = 0.01
# Newton's method has driven a member to this share of its guess only if it has no place.
_DRIVEN_OUT = 1e-8


def solve_at_the_end(system: System, states: Float[Array, "times variables"]) -> SteadyState:
    """A population is dropped only if it cannot invade the equilibrium of the others."""
    equations, x = system.equations, states[-1]
    totals = states @ equations.members.T
    present = totals[-1] > 0
    declines = equations.members @ rates_at(equations, x[:, None], system.p[:, None])[:, 0] < 0
    kept: PopulationMask = present & ~(declines & (totals[-1] < _FALLEN * totals.max(0)))
    tried = set[bytes]()
    while (key := kept.tobytes()) not in tried and len(tried) <= 2 * len(kept):
        tried.add(key)
        root = root_near(system, x, kept)
        if not root.has(FOUND)[0]:
            left = equations.members @ root.x[:, 0] / np.where(present, totals[-1], 1.0)
            worst = np.where(kept, np.nan_to_num(left, nan=np.inf), np.inf)
            kept = kept & ~((worst == worst.min(initial=np.inf)) & (worst < _DRIVEN_OUT))
        elif (back := communities.as_mask(system, root.invaders[0]) & present).any():
            kept = kept | back
        else:
            return SteadyState.of(system, root, 0)
    return solve_near(system, x, present)
