import pickle
import warnings
from decimal import Decimal, getcontext

import baselines
import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diamond
import pentagon
import stagestruct as ss
from tests.examples import competitors


@pytest.mark.parametrize("seed", range(8))
def test_the_studies_have_the_published_equations(seed):
    random = np.random.default_rng(seed)
    for model, rates, table, names in (
        (
            diamond.stage_structured(),
            baselines.diamond_rates,
            baselines.DIAMOND,
            baselines.DIAMOND_VARIABLES,
        ),
        (
            pentagon.web(),
            baselines.pentagon_rates,
            baselines.PENTAGON,
            baselines.PENTAGON_VARIABLES,
        ),
        (
            pentagon.web("type3"),
            baselines.pentagon_rates,
            baselines.PENTAGON | {"n": 2},
            baselines.PENTAGON_VARIABLES,
        ),
    ):
        assert dict(model.params) == {k: v for k, v in table.items() if k != "n"}
        params = {name: value * random.uniform(0.5, 1.5) for name, value in model.params.items()}
        x = 10 ** random.uniform(-2.5, -1, len(names))
        ours = model.replace(**params).rates(dict(zip(names, x, strict=True)))
        expected = rates(x, list((table | params).values()))
        assert [ours[n] for n in names] == pytest.approx(expected, rel=1e-11, abs=1e-16)


def test_an_eaten_stage_matures_with_its_total_mortality():
    def stage(name, **more):
        return ss.Stage(name, ss.Diet({"R": 2.0}, efficiency=0.5), **more)

    model = ss.web(
        ss.Constant("R", level=0.4),
        ss.Structured(
            "C",
            stage("E", size_ratio=0.1),
            stage("J", size_ratio=0.2, mortality=0.02),
            stage("A", maintenance=1.0),
            maintenance=0.1,
            mortality=0.01,
        ),
        ss.Species("P", ss.Diet({"J": 3.0}, handling=0.5, response="type3"), mortality=0.2),
    )
    E, J, A, P = 0.1, 0.2, 0.3, 0.4
    risk = 3 * J * P / (1 + 1.5 * J**2)
    first, second = (
        baselines.maturation(0.3, 0.01, 0.1),
        baselines.maturation(0.3, 0.03 + risk, 0.2),
    )
    expected = {
        "E": (0.3 - first - 0.01) * E,
        "J": first * E + (0.3 - second - 0.03 - risk) * J,
        "A": second * J + (-0.7 - 0.01) * A,
        "P": risk * J - 0.2 * P,
    }
    assert dict(model.rates({"E": E, "J": J, "A": A, "P": P})) == pytest.approx(expected)
    assert model.variables == ("R", "E", "J", "A", "P")
    assert model.populations == {"C": ("E", "J", "A"), "P": ("P",)}


def test_maturation_and_three_derivatives_match_high_precision():
    getcontext().prec = 120
    m, z, h = Decimal.from_float(0.01), Decimal.from_float(0.01), Decimal("1e-22")

    def exact(v, order):
        if order:
            return (exact(v + h, order - 1) - exact(v - h, order - 1)) / (2 * h)
        return (v - m) / (1 - ((1 - m / v) * z.ln()).exp()) if v > 0 else Decimal(0)

    # Both sides of v = m, of the switch to the series, and of starvation, in one batch.
    values = [0.01 + 1e-17, 0.01 - 1e-9, 0.0100001, 0.00902, 0.00903, 0.01121, 0.01122, 0.5]
    values += [1e-3, 2e-4, 1e-6, 1e-200, -1e-9, -0.1]

    def function(v):
        return ss.maturation_rate(v, 0.01, 0.01)

    for order in range(4):
        expected = [float(exact(Decimal(v), order)) if v > 1e-5 else 0.0 for v in values]
        assert jax.jit(jax.vmap(function))(jnp.array(values)) == pytest.approx(
            expected, rel=1e-9, abs=0
        )
        function = jax.grad(function)
    assert ss.maturation_rate(0.01, 0.01, 0.01) == pytest.approx(-0.01 / np.log(0.01), rel=1e-14)


def test_a_model_is_a_pytree_of_its_parameters():
    model = diamond.stage_structured(q_C=0.2)
    assert jax.tree.leaves(model) == list(model.params.values())
    slopes = jax.grad(lambda m: m.rates({"R": 0.1})["R"])(model)
    assert (slopes.params["R_max"], slopes.params["l"]) == pytest.approx((0.1, 0.2))
    with pytest.raises(TypeError):
        model.params["q_C"] = 1
    assert model.replace(q_C=0.4).params["q_C"] == 0.4
    assert model.params["q_C"] == 0.2


def test_equal_structures_share_compiled_code_and_changed_ones_do_not():
    traces = []
    rate = jax.jit(lambda m: (traces.append(1), m.rates({"x": 1.0})["x"])[1])
    factor = 2.0

    def rates(y, p):
        return {"x": factor * p.r * y.x}

    assert [rate(ss.ode(rates, ["x"], {"r": r})) for r in (1, 3)] == [2, 6]
    assert rate(ss.ode(lambda y, p: {"x": 2.0 * p.r * y.x}, ["x"], {"r": 4})) == 8
    assert len(traces) == 1
    factor = 5.0
    assert rate(ss.ode(rates, ["x"], {"r": 1})) == 5


def test_a_model_can_be_sent_to_another_process():
    model = competitors(a=0.5)
    copy = pickle.loads(cloudpickle.dumps(model))
    assert copy.rates({"x": 0.5, "y": 0.5})["x"] == 0.125


def test_populations_are_probed_away_from_the_defaults():
    def rates(y, p):
        return {"x": p.immigration - y.x, "y": y.y * (y.x - 1), "w": -y.w}

    model = ss.ode(rates, ["x", "y", "w"], {"immigration": 0})
    assert list(model.populations) == ["y", "w"]
    assert list(
        ss.ode(rates, ["x", "y", "w"], {"immigration": 0}, resources=["w"]).populations
    ) == ["y"]
    with pytest.raises(ValueError, match="'G' is no population"):
        ss.ode(rates, ["x", "y", "w"], {"immigration": 0}, populations={"G": ["x", "y"]})


def test_a_rare_prey_is_still_eaten_by_an_ivlev_response():
    model = ss.ode(lambda y, p: {"x": -(1 - jnp.exp(-5 * y.x))}, ["x"])
    assert model.rates({"x": 1e-40})["x"] == pytest.approx(-5e-40, abs=0)


def chemostat():
    return ss.Chemostat("R", supply=1, dilution=1)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (
            lambda: diamond.stage_structured(Rmax=1),
            ValueError,
            "no parameter 'Rmax'. Did you mean 'R_max'",
        ),
        (
            lambda: diamond.stage_structured(q_C=1.2),
            ValueError,
            r"q_C must lie in \[0, 1\]; got 1.2",
        ),
        (lambda: diamond.stage_structured(a_CP1=-1), ValueError, "a_CP1 must not be negative"),
        (lambda: diamond.stage_structured(z=1), ValueError, r"z must lie in \(0, 1\)"),
        (lambda: pentagon.web(m_TC=-0.1), ValueError, "m_TC must not be negative"),
        (lambda: pentagon.web(m_TC=np.nan), ValueError, "m_TC must be a finite number"),
        (lambda: pentagon.web(m_TC="0.1"), TypeError, "m_TC must be a number"),
        (lambda: pentagon.web(m_TC=[0.1, 0.2]), TypeError, "single number"),
        (lambda: pentagon.web("type4"), ValueError, "response must be"),
        (
            lambda: ss.web(chemostat(), ss.Species("P", ss.Diet({"r": 1}))),
            ValueError,
            "diet of P names 'r'.*Did you mean 'R'",
        ),
        (
            lambda: ss.web(chemostat(), ss.Species("P", ss.Diet({"R": "a"}))),
            ValueError,
            "no parameter 'a'",
        ),
        (
            lambda: ss.web(
                chemostat(), ss.Species("P", ss.Diet({"R": lambda p: 1 - p.q})), params={"q": 2}
            ),
            ValueError,
            "attack rate of P on R must not be negative",
        ),
        (lambda: ss.web(chemostat(), chemostat()), ValueError, "'R' is named twice"),
        (
            lambda: ss.ode(lambda y, p: {"x": -y.x}, ["x", "y"]),
            ValueError,
            "no rate for the variable 'y'",
        ),
        (lambda: ss.ode(lambda y, p: {"x": -y.X}, ["x"]), ValueError, "no variable 'X'"),
        (lambda: ss.ode(lambda y, p: {"x": np.exp(y.x)}, ["x"]), TypeError, "jax.numpy"),
        (lambda: ss.ode(lambda y, p: {"x": max(y.x, 0)}, ["x"]), TypeError, "jnp.maximum"),
        (lambda: ss.ode(lambda y, p: [y.x], ["x"]), TypeError, "dict of rates"),
    ],
)
def test_bad_input_names_its_cause(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_parameter_that_nothing_reads_gets_one_warning():
    prey = ss.Logistic("B", growth="r", capacity=lambda p: 2 * p.K_B)
    with pytest.warns(UserWarning, match=r"reads 'KB' \(a misspelling of 'K_B'\?\) in") as seen:
        ss.web(prey, params={"r": 1, "K_B": 1, "KB": 2})
    assert [warning.filename for warning in seen] == [__file__]
    with warnings.catch_warnings(action="error"):
        ss.web(ss.NutrientPool("R", total="T"), prey, params={"r": 0, "K_B": 1, "T": 2})


def test_names_stay_text_in_html():
    page = ss.ode(lambda y, p: {"<b>$x$": -y["<b>$x$"]}, ["<b>$x$"])._repr_html_()
    assert "&lt;b&gt;$x$" in page
    assert "<b>$x$" not in page
