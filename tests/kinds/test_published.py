"""Models after other people's papers, against SciPy's runs of the same equations.

They stand for their kinds: no figure of a source is reproduced.
"""

import warnings
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stagestruct as ss


def budworm(y, p, xp):
    """Ludwig, Jones and Holling (1978), J. Anim. Ecol. 47: 315."""
    room = p.K * y.S * y.E**2 / (y.E**2 + p.T**2)
    return {
        "B": 1.52 * y.B * (1 - y.B / room) - p.beta * y.B**2 / ((1.11 * y.S) ** 2 + y.B**2),
        "S": 0.095 * y.S * (1 - y.S / (25440 * y.E)),
        "E": 0.92 * y.E * (1 - y.E) - 0.00195 * y.B / y.S * y.E**2 / (y.E**2 + p.T**2),
    }


def phosphorus(y, p, xp):
    """Carpenter, Ludwig and Brock (1999), Ecol. Appl. 9: 751."""
    return {"P": p.load - 0.6 * y.P + y.P**p.q / (1 + y.P**p.q)}


def dryland(y, p, xp):
    """Klausmeier (1999), Science 284: 1826, without space."""
    return {"w": p.a - y.w - y.w * y.n**2, "n": y.w * y.n**2 - p.m * y.n}


def virus(y, p, xp):
    """Nowak and Bangham (1996), Science 272: 74."""
    return {
        "x": 1e5 - 0.1 * y.x - p.beta * y.x * y.v,
        "y": p.beta * y.x * y.v - 0.5 * y.y - 1e-2 * y.y * y.z,
        "v": 100 * y.y - 5 * y.v,
        "z": 2e-5 * y.y * y.z - 0.1 * y.z,
    }


def malaria(y, p, xp):
    """Ross and Macdonald, as in Aron and May (1982)."""
    return {"x": p.m * 0.15 * y.y * (1 - y.x) - 0.01 * y.x, "y": 0.3 * y.x * (1 - y.y) - 0.1 * y.y}


_K = np.array([[1, 0.75, 0.25], [0.25, 1, 0.75], [0.75, 0.25, 1]])
_C = np.array([[0.1, 0.2, 0.15], [0.15, 0.1, 0.2], [0.2, 0.15, 0.1]])


def plankton(y, p, xp):
    """Huisman and Weissing (1999), Nature 402: 407, with Liebig's minimum."""
    growth = xp.min(y.R[:, None] / (_K + y.R[:, None]), axis=0)
    return {"N": y.N * (growth - p.D), "R": p.D * (10 - y.R) - _C @ (growth * y.N)}


def stoichiometry(y, p, xp):
    """Loladze, Kuang and Elser (2000), Bull. Math. Biol. 62: 1137."""
    free, eaten = 0.025 - 0.03 * y.y, 0.81 * y.x / (0.25 + y.x) * y.y
    return {
        "x": 1.2 * y.x * (1 - y.x / xp.minimum(p.K, free / 0.0038)) - eaten,
        "y": 0.8 * xp.minimum(1, free / y.x / 0.03) * eaten - 0.25 * y.y,
    }


def colonists(y, p, xp):
    """Tilman (1994), Ecology 75: 2."""
    better = xp.cumsum(p.c * y.q) - p.c * y.q
    return {"q": y.q * (p.c * (1 - xp.cumsum(y.q)) - p.m - better)}


def daisyworld(y, p, xp):
    """Watson and Lovelock (1983), Tellus 35B: 284."""
    bare = 1 - y.white - y.black
    albedo = 0.5 * bare + 0.75 * y.white + 0.25 * y.black
    planet = (917 * p.L * (1 - albedo) / 5.67e-8) ** 0.25 - 273

    def growth(own):
        return xp.maximum(1 - 0.003265 * (22.5 - planet - 20 * (albedo - own)) ** 2, 0)

    return {
        "white": y.white * (bare * growth(0.75) - 0.3),
        "black": y.black * (bare * growth(0.25) - 0.3),
    }


def savanna(y, p, xp):
    """Staver, Archibald and Levin (2011), Ecology 92: 1063."""
    recruitment = 0.9 - 0.85 / (1 + xp.exp(-(y.G - 0.4) / 0.01))
    return {
        "G": 0.1 * y.S + 0.05 * y.T - p.beta * y.G * y.T,
        "S": p.beta * y.G * y.T - (recruitment + 0.1) * y.S,
        "T": recruitment * y.S - 0.05 * y.T,
    }


def rotifers(y, p, xp):
    """Fussmann, Ellner, Shertzer and Hairston (2000), Science 290: 1358."""
    uptake, grazing = 3.3 * y.N / (4.3 + y.N), 2.25 * y.C / (15 + y.C)
    return {
        "N": p.d * (80 - y.N) - uptake * y.C,
        "C": (uptake - p.d) * y.C - grazing * y.B / 0.25,
        "R": (grazing - p.d - 0.455) * y.R,
        "B": grazing * y.R - (p.d + 0.055) * y.B,
    }


def rock_paper_scissors(y, p, xp):
    """The replicator equation (Hofbauer and Sigmund 1998), with losses that outweigh wins."""
    payoff = 2 + xp.roll(y.x, 1) - p.loss * xp.roll(y.x, 2)
    return {"x": y.x * (payoff - y.x @ payoff)}


FREE = {"derived": {"bare": lambda y, p: 1 - y.white - y.black}}
# The rates; a few starts; the parameters; the options that a caution names; and a long time.
CASES = {
    "budworm": (
        budworm,
        {"B": [10, 1e6], "S": [7000, 2e4], "E": [1, 0.5]},
        {"K": 355, "T": 0.03, "beta": 43200},
        {},
        3000,
    ),
    "phosphorus": (phosphorus, {"P": [0.1, 3]}, {"load": 0.2, "q": 8.0}, {}, 200),
    "dryland": (dryland, {"w": [1, 1], "n": [0.01, 3]}, {"a": 2.0, "m": 0.45}, {}, 300),
    "virus": (virus, {"x": [1e6], "y": [0], "v": [1], "z": [1]}, {"beta": 2e-7}, {}, 3000),
    "malaria": (malaria, {"x": [0.01], "y": [0]}, {"m": 2.0}, {}, 3000),
    "plankton": (plankton, {"N": [[0.11, 0.12, 0.13]], "R": [[10, 10, 10]]}, {"D": 0.25}, {}, 4000),
    "stoichiometry": (
        stoichiometry,
        {"x": [0.5, 0.9], "y": [0.25, 0.02]},
        {"K": 1.0},
        {"derived": {"free": lambda y, p: 0.025 - 0.03 * y.y}},
        3000,
    ),
    "colonists": (
        colonists,
        {"q": [[0.05] * 4]},
        {"c": np.array([0.125, 0.2, 0.22, 0.6]), "m": 0.1},
        {},
        2e4,
    ),
    "daisyworld": (
        daisyworld,
        {"white": [0.01, 0.6], "black": [0.01, 0.01]},
        {"L": 1.3},
        FREE,
        2000,
    ),
    "savanna": (
        savanna,
        {"G": [0.9, 0.1], "S": [0.05, 0.1], "T": [0.05, 0.8]},
        {"beta": 0.25, "area": 1.0},
        {"conserved": {"area": ["G", "S", "T"]}},
        5000,
    ),
    "rotifers": (rotifers, {"N": [80], "C": [5], "R": [1], "B": [1]}, {"d": 0.6}, {}, 2000),
}


def model_of(rates, starts, params, **options):
    variables = [(n, len(v[0])) if np.ndim(v[0]) else n for n, v in starts.items()]
    return ss.ode(lambda y, p: rates(y, p, jnp), variables, params, **options)


def late_means(rates, start, params, until):
    cuts = np.cumsum([np.size(v) for v in start.values()])[:-1]

    def field(t, z):
        parts = (
            a if np.ndim(v) else a[0]
            for a, v in zip(np.split(z, cuts), start.values(), strict=True)
        )
        y = SimpleNamespace(**dict(zip(start, parts, strict=True)))
        return np.hstack(list(rates(y, SimpleNamespace(**params), np).values()))

    times = np.linspace(until / 2, until, 20001)
    z = np.hstack(list(start.values()))
    run = solve_ivp(field, (0, until), z, "LSODA", times, rtol=1e-9, atol=1e-14)
    # A window that fades, so that a part of a period at either end does not count.
    return np.average(run.y, 1, np.hanning(len(times)))


@pytest.mark.parametrize("name", CASES)
def test_each_of_scipys_runs_ends_on_an_attractor(name):
    rates, starts, params, options, until = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model = model_of(rates, starts, params, **options)
    found = ss.attractors(model)
    ours = [np.hstack([a[v] for v in starts]) for a in found]
    reached = set()
    for values in zip(*starts.values(), strict=True):
        known = late_means(rates, dict(zip(starts, values, strict=True)), params, until)
        (match,) = [k for k, x in enumerate(ours) if x == pytest.approx(known, rel=2e-3, abs=1e-7)]
        reached.add(match)
    assert len(reached) == len(found)


def test_frequencies_get_a_caution_whose_cure_works():
    given = {"x": [[0.2, 0.3, 0.5]]}, {"loss": 1.5}
    with pytest.warns(UserWarning, match=r"keep a total of 1.*x / sum\(x\)"):
        model_of(rock_paper_scissors, *given)

    def cured(y, p, xp):
        total = y.x.sum()
        rates = rock_paper_scissors(SimpleNamespace(x=y.x / total), p, xp)
        return {"x": rates["x"] * total + y.x * (1 - total)}

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        (loop,) = ss.attractors(model_of(cured, *given))
    assert (loop.kind, len(loop.saddles)) == ("heteroclinic", 3)
