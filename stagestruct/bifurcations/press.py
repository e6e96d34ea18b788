"""The response to a lasting change of a parameter."""

import numpy as np
import pandas as pd

from stagestruct.bifurcations.equilibria.rays import Rays
from stagestruct.ecology.limits import as_number
from stagestruct.equations.names import label
from stagestruct.states.equilibria.equilibrium import Equilibrium, steady_state_of
from stagestruct.states.failure import SolveError


def press(
    equilibrium: Equilibrium, name: str, factor: float = 2, *, throw: bool = True
) -> pd.Series:
    """`log2(forced / default)` of each variable and population, after a parameter is multiplied.

    The equilibrium is followed along its branch. What is absent stays so, and responds with 0.
    A signed variable that changes its sign responds with NaN.

    Args:
        equilibrium: The default state.
        name: The parameter.
        factor: What it is multiplied by.
        throw: If the state is lost on the way, or a stable one turns unstable, a `SolveError`
            says where and how. If false, `.attrs["status"]` says so instead, and the values are
            NaN for a lost state, or those of the unstable one.
    """
    state = steady_state_of(equilibrium, "press")
    system = state.system
    position, default = system.position(name), system.params[name]
    if as_number("factor", factor) < 0:
        raise ValueError(f"factor must not be negative; got {factor}.")
    if default == 0:
        raise ValueError(f"{name} is 0, so no factor changes it.")
    forced = system.replace({name: default * factor})
    x = np.asarray(state.x)
    ray = Rays(state).follow([x], [system.p], [forced.p])[0]

    status = "ok"
    ended = [e for e in ray.encounters if e.fatal or equilibrium.stable]
    if ended:
        events = [
            f"{'is lost' if e.fatal else 'turns unstable'} "
            f"at {name}={e.p[position]:.7g} ({e.words})"
            for e in ended[:1] + [e for e in ended[1:] if e.fatal]
        ]
        status = (
            f"on the way from {name}={default:g} to {default * factor:g}, the equilibrium of "
            f"{label(equilibrium.community)} {', and '.join(events)}"
        )
        if throw:
            raise SolveError(f"{status}. attractors(model) lists what persists beyond.")
    before, after = system.amounts(x), system.amounts(ray.x)
    with np.errstate(divide="ignore", invalid="ignore"):
        change = np.where((before == 0) & (after == 0), 0.0, np.log2(after / before))
    response = pd.Series(change, list(system.names), name=name)
    response.attrs["status"] = status
    return response
