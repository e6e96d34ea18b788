"""Models and helpers that several test files share, so that each model compiles once."""

import json
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import diamond
import pentagon
import stagestruct as ss

DATA = Path(__file__).parent / "data"
STUDIES = {
    "diamond.stage_structured()": diamond.stage_structured,
    "diamond.stage_structured(niche='inclusive')": lambda: diamond.stage_structured("inclusive"),
    "diamond.stage_structured(closed=True)": lambda: diamond.stage_structured(closed=True),
    "pentagon.web(response='type2')": pentagon.web,
    "pentagon.web(response='type3')": lambda: pentagon.web("type3"),
}


def reference(name):
    return json.loads((DATA / name).read_text())


def model_of(case):
    return STUDIES[case["model"]]().replace(**case["params"])


def case_id(case):
    return f"{case['model']}{case['params']}".replace(" ", "")


def rescaled_diamond(biomass, rate, **params):
    """The diamond in other units: biomasses and rates multiplied by these factors."""
    p = dict(diamond.stage_structured(**params).params)
    p["R_max"] *= biomass
    for name in p:
        if name.startswith("a_"):
            p[name] *= rate / biomass
        elif name in ("l", "T") or name.startswith("m_"):
            p[name] *= rate
    return diamond.stage_structured(**p)


def difference(function, at, step=1e-4):
    """The derivative by central differences of fourth order."""
    h = step * (abs(at) or 1.0)
    values = [np.asarray(function(at + k * h)) for k in (-2, -1, 1, 2)]
    return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * h)


def only(items, **wanted):
    (item,) = [i for i in items if all(getattr(i, k) == v for k, v in wanted.items())]
    return item


def pp2():
    """AUTO-07p's demo of that name."""

    def rates(y, p):
        harvest = p.q * (1 - jnp.exp(-5 * y.x))
        return {"x": 3 * y.x * (1 - y.x) - y.x * y.y - harvest, "y": -y.y + 3 * y.x * y.y}

    return ss.ode(rates, ["x", "y"], {"q": 0.5})


def pp3():
    """AUTO-07p's demo of that name."""

    def rates(y, p):
        return {
            "x": y.x * (1 - y.x) - 4 * y.x * y.y,
            "y": -y.y / 4 + 4 * y.x * y.y - 3 * y.y * y.z - p.q * (1 - jnp.exp(-5 * y.y)),
            "z": -y.z / 2 + 3 * y.y * y.z,
        }

    return ss.ode(rates, ["x", "y", "z"], {"q": 0.1})


def bazykin(**params):
    """With d = 0 this is Rosenzweig and MacArthur's model; with c = 0 too, Lotka and Volterra's."""

    def rates(y, p):
        eaten = y.x * y.y / (1 + p.a * y.x)
        return {"x": y.x - eaten - p.c * y.x**2, "y": -y.y + eaten - p.d * y.y**2}

    return ss.ode(rates, ["x", "y"], {"a": 0.3, "d": 0.0, "c": 0.01} | params)


def competitors(**params):
    """Two Lotka-Volterra competitors."""

    def rates(y, p):
        return {"x": p.r * y.x * (1 - y.x - p.a * y.y), "y": y.y * (1 - y.y - p.b * y.x)}

    return ss.ode(rates, ["x", "y"], {"r": 1.0, "a": 2.0, "b": 2.0} | params)


def bautin(**params):
    """The normal form r' = r (mu + a r^2 + b r^4), turning at the rate w round (5, 5)."""

    def rates(y, p):
        u, v = y.x - 5, y.y - 5
        square = u**2 + v**2
        growth = p.mu + p.a * square + p.b * square**2
        return {"x": growth * u - p.w * v, "y": growth * v + p.w * u}

    return ss.ode(rates, ["x", "y"], {"mu": 0.0, "a": -1.0, "b": -1.0, "w": 2.0} | params)


def torus():
    """A cycle of radius sqrt(mu), with a torus point at mu = onset. It is unstable if s > 0."""

    def rates(y, p):
        x, w, u, v = y.x - 5, y.y - 5, y.u - 5, y.v - 5
        first, second = p.s * (x**2 + w**2 - p.mu), x**2 + w**2 - p.onset - u**2 - v**2
        return {
            "x": first * x - w,
            "y": first * w + x,
            "u": second * u - 1.37 * v,
            "v": second * v + 1.37 * u,
        }

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the rates can push")
        return ss.ode(rates, ["x", "y", "u", "v"], {"mu": 0, "onset": 0.4, "s": -1.0})


def of_cycles(result):
    return [t for t in result.thresholds if t.kind not in ("invasion", "fold", "hopf")]


def lake():
    """Perch with two stages, roach and pike, on two resources."""
    juvenile = ss.Diet({"zoo": 0.4}, handling=1.0, efficiency=0.5)
    adult = ss.Diet({"benthos": 0.3, "juv": 0.1}, handling=1.5, efficiency=0.5)
    pike = ss.Diet({"juv": 0.1, "roach": 0.3}, handling=4.0, efficiency=0.4)
    stages = ss.Stage("juv", juvenile, size_ratio=0.01), ss.Stage("adult", adult)
    return ss.web(
        ss.Chemostat("zoo", supply="Z_max", dilution=0.1),
        ss.Chemostat("benthos", supply="B_max", dilution=0.1),
        ss.Structured("perch", *stages, maintenance=0.05, mortality=0.005),
        ss.Species("roach", ss.Diet({"zoo": 0.6}, handling=1.0, efficiency=0.5), mortality=0.06),
        ss.Species("pike", pike, mortality=0.02),
        ss.Harvest("pike", "F"),
        params={"Z_max": 3.0, "B_max": 1.0, "F": 0.01},
    )


def ring_or_cusp(**params):
    """Equilibria on a circle round (a, x) = (5, 3); or with `cusp=1`, a cusp at (a, b) = (5, 2)."""

    def rates(y, p):
        u, a = y.x - 3, p.a - 5
        ring, cusp = 1 - u**2 - a**2, a + (p.b - 2) * u - u**3
        return {"x": y.x * ((1 - p.cusp) * ring + p.cusp * cusp)}

    return ss.ode(rates, ["x"], {"a": 0, "b": 0, "cusp": 0} | params)
