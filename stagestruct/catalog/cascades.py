"""Food chains with regulated uptake or mortality (Heath, Speirs and Steele 2014)."""

from functools import cache
from typing import Any

import pandas as pd

from stagestruct.bifurcations.press import press
from stagestruct.catalog._arguments import DIVISOR, choice, count
from stagestruct.ecology.model import Model
from stagestruct.ecology.parts.consumers import Species
from stagestruct.ecology.parts.feeding import Diet
from stagestruct.ecology.parts.flows import Input
from stagestruct.ecology.parts.resources import Chemostat, Constant
from stagestruct.ecology.web import web
from stagestruct.states.all_equilibria import equilibria
from stagestruct.states.equilibria.equilibrium import Equilibrium
from stagestruct.states.failure import SolveError

# Table 2: the nutrient, and the regulation of the top level. Cases 4 to 6 are the models of
# cases 1 to 3, forced from below.
_TOP_DOWN = {
    "1": ("supplied", {}),
    "2.1": ("constant", {"lambda": 0.1}),
    "2.2": ("constant", {"upsilon": 1.0}),
    "3.1": ("supplied", {"lambda": 0.1}),
    "3.2": ("supplied", {"upsilon": 1.0}),
}
_CASES = _TOP_DOWN | {f"{int(name[0]) + 3}{name[1:]}": case for name, case in _TOP_DOWN.items()}
# The paper gives none of these. A smaller k makes type 2 chains cycle when I doubles.
_CHOSEN = {"I": 1.0, "x0_fixed": 0.25, "rho": 1.0, "k": 100.0}


def cascade(
    n: int = 2,
    response: str = "linear",
    *,
    nutrient: str | None = None,
    case: str | float | None = None,
    **params: Any,
) -> Model:
    """A nutrient `x0` and the levels `x1` to `xn`. With no case, no level is regulated.

    Args:
        n: The number of levels above the nutrient.
        response: `"linear"` or `"type2"`.
        nutrient: `"supplied"` at the rate `I`, or `"constant"` at `x0_fixed`. Left out, it is as
            in the case, and otherwise supplied.
        case: One of the paper's Table 2, such as `1` or `3.2`. It sets the nutrient, and
            `lambda_n` or `upsilon_n`.
        **params: Values in place of the defaults, such as `lambda_2=0.1`.
    """
    n = count("n", n, 1)
    choice("response", response, ("linear", "type2"))
    top: dict[str, float] = {}
    if case is not None:
        name = str(case).removesuffix(".0")
        choice("case", name, tuple(_CASES))
        required, top = _CASES[name]
        if nutrient not in (None, required):
            raise ValueError(f"in case {name} the nutrient is {required}; got {nutrient!r}.")
        nutrient = required
    nutrient = "supplied" if nutrient is None else nutrient
    choice("nutrient", nutrient, ("supplied", "constant"))
    regulation = {f"{name}_{n}": value for name, value in top.items()}
    return _web(n, response == "type2", nutrient == "supplied").replace(**(regulation | params))


def cascade_strength(chain: Model | Equilibrium) -> pd.Series:
    """The `top_down` and `bottom_up` strength of a cascade (eqs. 29 and 30 of the paper).

    Each is the size of the far end's `press` response to a doubling, less that of the forced end.
    So a positive value is amplification, and a negative one attenuation.

    Args:
        chain: An equilibrium of a `cascade`, or the model if it has one stable equilibrium with
            all its levels.
    """
    model = chain.model if isinstance(chain, Equilibrium) else chain
    if not isinstance(model, Model) or model.variables[0] != "x0" or "d" not in model.params:
        raise TypeError("cascade_strength takes a model made by cascade, or an equilibrium of one.")
    if not isinstance(chain, Equilibrium):
        levels = tuple(model.populations)
        states = [
            state for state in equilibria(model) if state.stable and state.community == levels
        ]
        if len(states) != 1:
            raise SolveError(
                f"the chain has {len(states)} stable equilibria with all its levels, and a "
                "strength needs exactly one. Change its parameters, or pass an item of "
                "equilibria(model)."
            )
        chain = states[0]
    top = model.variables[-1]
    down = press(chain, "d").abs()
    up = press(chain, "I" if "I" in model.params else "x0_fixed").abs()
    strengths = {"top_down": down["x0"] - down[top], "bottom_up": up[top] - up["x0"]}
    return pd.Series(strengths, name="strength")


@cache
def _web(n: int, saturating: bool, supplied: bool) -> Model:
    forcing = "I" if supplied else "x0_fixed"
    params = {forcing: _CHOSEN[forcing], "d": 0.1}
    bounds: dict[str, tuple[float, float]] = {}
    levels = []
    for i in range(1, n + 1):
        scale = f"k_{i - 1}" if saturating else f"rho_{i}"
        params |= {f"a_{i}": 1.0, f"eps_{i}": 1.0, scale: _CHOSEN[scale.split("_")[0]]}
        params |= {f"upsilon_{i}": 0.0, f"lambda_{i}": 0.0}
        bounds |= {scale: DIVISOR, f"a_{i}": DIVISOR, f"upsilon_{i}": (0, float("inf"))}
        diet = _diet(i, scale, saturating)
        levels.append(
            Species(f"x{i}", diet, mortality="d" if i == n else 0, crowding=f"lambda_{i}")
        )
    # Nothing but uptake removes the nutrient.
    base = [Chemostat("x0", supply=0, dilution=0), Input("x0", rate="I")]
    nutrient = base if supplied else [Constant("x0", level="x0_fixed")]
    return web(*nutrient, *levels, params=params, bounds=bounds)  # type: ignore[arg-type]


def _diet(i: int, scale: str, saturating: bool) -> Diet:
    """The paper's uptake, with numerator and denominator divided by `k` or `rho`."""
    return Diet(
        {f"x{i - 1}": lambda p: p[f"a_{i}"] / p[scale]},
        efficiency=f"eps_{i}",
        handling=(lambda p: 1 / p[f"a_{i}"]) if saturating else None,
        interference=lambda p: p[f"upsilon_{i}"] / p[scale],
    )
