import itertools

import baselines
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diamond
import pentagon
import stagestruct as ss
from tests.confirming import bazykin_rates, is_threshold, pp2_rates, pp3_rates
from tests.examples import (
    bautin,
    bazykin,
    competitors,
    difference,
    only,
    pp2,
    pp3,
    rescaled_diamond,
    ring_or_cusp,
)

DIAMOND_FULL, PENTAGON_FULL = ("P1", "P2", "C"), ("PS", "PL", "C", "TC")


def digits(text):
    """A value given to so many digits, or to 1e-8."""
    return pytest.approx(float(text), rel=1e-8, abs=10.0 ** -len(text.partition(".")[2]))


@pytest.mark.parametrize(
    ("q_C", "known"),
    [
        (
            0.5,
            {
                "C invades P1": 0.115,
                "C invades P2": 0.19,
                "P2 invades P1+C": 23 / 75,
                "P1 invades P2+C": 0.38,
            },
        ),
        (
            0.45,
            {
                "C invades P1": 0.11692559,
                "C invades P2": 0.20663774,
                "fold of P1+P2+C": 0.2713638112,
                "P2 invades P1+C": 0.3435368320,
                "P1 invades P2+C": 0.3149660858,
            },
        ),
        (
            0.3,
            {
                "C invades P1": 0.17190189,
                "C invades P2": 0.30196755,
                "fold of P1+P2+C": 0.2099431420,
                "P1 invades P2+C": 0.3444543855,
            },
        ),
        (0.0, {"fold of P1+P2+C": 0.1806790831}),
    ],
)
@pytest.mark.usefixtures("each_path")
def test_exactly_the_diamonds_thresholds(q_C, known):
    known = known | {"P1 invades the empty system": 1 / 200, "P2 invades the empty system": 1 / 150}
    found = ss.thresholds(diamond.stage_structured(q_C=q_C), "R_max", (0, 0.6))
    assert [t.description for t in found] == sorted(known, key=known.get)
    assert [t.value for t in found] == pytest.approx(sorted(known.values()), rel=0, abs=5e-9)


@pytest.mark.usefixtures("each_path")
def test_the_diamonds_hopf_points():
    found = [
        t
        for t in ss.thresholds(diamond.stage_structured(q_C=0.2), "R_max", (0, 0.6))
        if t.kind == "hopf"
    ]
    assert [t.value for t in found] == pytest.approx([0.2166077697, 0.4470124597], rel=1e-8)
    assert [t.frequency for t in found] == pytest.approx([0.0305090661, 0.0254614961], rel=1e-8)


@pytest.mark.parametrize(
    ("response", "m_TC", "invasion", "folds", "hopfs"),
    [
        ("type2", 0.1, 0.5714760300, [], [0.6230072356, 1.32075814, 1.36200987]),
        ("type3", 0.05, 0.8753381658, [], []),
        ("type3", 0.1, 0.9238668693, [7.1618457089, 7.2031871588], []),
        ("type3", 0.14, 1.0016264486, [7.7671653236, 8.6440945919], []),
        (
            "type3",
            0.2,
            1.1642468886,
            [8.9174117608, 14.0939139366],
            [1.5193153433, 4.3343519084, 5.2899150164, 9.0224271791],
        ),
    ],
)
@pytest.mark.usefixtures("each_path")
def test_the_pentagons_thresholds(response, m_TC, invasion, folds, hopfs):
    found = ss.thresholds(pentagon.web(response, m_TC=m_TC), "R_tot", (0, 20))
    assert only(found, description="C invades PS+PL+TC").value == pytest.approx(invasion, rel=1e-8)
    for kind, known in (("fold", folds), ("hopf", hopfs)):
        ours = [t.value for t in found if (t.kind, t.community) == (kind, PENTAGON_FULL)]
        assert ours == pytest.approx(known, rel=1e-8)
    # Each point, listed above or not, is confirmed on the independent equations.
    for t in found:
        p = list(
            (baselines.PENTAGON | dict(t.model.params) | {"n": int(response[-1]) - 1}).values()
        )
        x = np.array([t[v] for v in baselines.PENTAGON_VARIABLES])
        assert is_threshold(baselines.pentagon_rates, x, p, t.frequency or 0)


@pytest.mark.parametrize(
    ("model", "name", "known"),
    [
        (
            pp2,
            "q",
            [
                ("invasion", "0.600000"),
                ("hopf", "0.671594"),
                ("invasion", "0.821904"),
                ("fold", "0.832929"),
            ],
        ),
        (
            pp3,
            "q",
            [
                ("hopf", "0.106415"),
                ("hopf", "0.229357"),
                ("invasion", "0.319340"),
                ("hopf", "0.459600"),
                ("invasion", "0.750000"),
            ],
        ),
        (bazykin, "a", [("hopf", "0.0102062"), ("hopf", "0.9797938"), ("invasion", "0.990000")]),
    ],
)
@pytest.mark.usefixtures("each_path")
def test_models_from_other_projects(model, name, known):
    found = ss.thresholds(model(), name, (0, 1))
    assert [(t.kind, t.value) for t in found] == [(kind, digits(value)) for kind, value in known]
    rates = {pp2: pp2_rates, pp3: pp3_rates, bazykin: bazykin_rates}[model]
    for t in found:
        x = np.array([t[v] for v in t.model.variables])
        assert is_threshold(rates, x, list(t.model.params.values()), t.frequency or 0)


@pytest.mark.parametrize("offset", [1e-3, 1e-5, -1e-4, -1e-5])
@pytest.mark.usefixtures("each_path")
def test_a_fold_next_to_a_bogdanov_takens_point_is_found(offset):
    model = diamond.stage_structured(q_C=0.1910297309 + offset)
    fold = only(ss.thresholds(model, "R_max", (0, 0.6)), kind="fold")
    assert fold.value == pytest.approx(0.1941479920, abs=0.2 * abs(offset))


def unstable_directions(model):
    return sorted((e.community, int((e.eigenvalues.real > 0).sum())) for e in ss.equilibria(model))


@pytest.mark.parametrize("seed", range(12))
def test_something_changes_across_each_threshold_and_nothing_between(seed):
    random = np.random.default_rng(seed)
    model, name, span = [
        (diamond.stage_structured(q_C=random.uniform(0.05, 0.7)), "R_max", (0.001, 0.8)),
        (pentagon.web("type3"), "R_tot", (0.01, 20)),
        (diamond.stage_structured(), "q_C", (0, 1)),
        (pentagon.web(R_tot=2), "m_TC", (0.01, 0.35)),
    ][seed % 4]
    model = model.replace(**{k: v * random.uniform(0.7, 1.4) for k, v in model.params.items()})
    cuts = [span[0], *(t.value for t in ss.thresholds(model, name, span)), span[1]]
    before = None
    for low, high in itertools.pairwise(cuts):
        inside = low + (high - low) * np.array([0.001, *random.uniform(size=3), 0.999])
        first, *others = (unstable_directions(model.replace(**{name: v})) for v in inside)
        assert others == [first] * 4
        assert first != before
        before = first


@pytest.mark.parametrize(("a", "w"), [(-1, 2), (0.3, 0.5)])
@pytest.mark.filterwarnings("ignore::stagestruct.UnresolvedWarning")
def test_the_lyapunov_coefficient_of_a_normal_form(a, w):
    (hopf,) = ss.thresholds(bautin(a=a, w=w), "mu", (-1, 1e-4))
    assert (hopf.value, hopf.frequency, hopf.lyapunov_coefficient) == pytest.approx(
        (0, w, 2 * a / w), abs=1e-10
    )


def test_the_lyapunov_coefficient_predicts_the_size_of_the_cycle():
    hopf = next(t for t in ss.thresholds(bazykin(c=0.1), "a", (0, 0.5)) if t.kind == "hopf")
    model = hopf.model.replace(a=hopf.value + 1e-5)
    state = only(ss.equilibria(model), community=("x", "y"))
    q = np.linalg.eig(state.jacobian)[1][:, 0]
    radius = np.sqrt(state.return_rate / (hopf.lyapunov_coefficient * hopf.frequency))
    found = ss.cycle(
        model, {"x": state["x"] + 2 * radius * q[0].real, "y": state["y"] + 2 * radius * q[1].real}
    )
    assert found.maximum["x"] - found.minimum["x"] == pytest.approx(
        4 * radius * abs(q[0]), rel=2e-3
    )


def test_gradients_of_each_kind_match_finite_differences():
    model = diamond.stage_structured(q_C=0.2)
    found = ss.thresholds(model, "R_max", (0.1, 0.3))
    assert [t.kind for t in found] == ["fold", "hopf", "invasion"]
    for near in found:

        def value(q, near=near):
            return ss.threshold(model.replace(q_C=q), near).value

        slope = pytest.approx(difference(value, 0.2, 1e-3), rel=1e-7)
        assert jax.grad(value)(0.2) == slope
        assert ss.sensitivity(near, ["q_C"])["q_C"]["R_max"] == slope


def test_a_threshold_under_vmap_and_to_second_order():
    def closed_form(c):
        return (1 - c - jnp.sqrt((1 - c) ** 2 - 4 * c)) / 2

    near = ss.thresholds(bazykin(), "a", (0, 1))[0]

    def value(c):
        return ss.threshold(near.model.replace(c=c), near).value

    c = jnp.linspace(0.005, 0.03, 700)
    assert jax.jit(jax.vmap(value))(c) == pytest.approx(np.array(closed_form(c)), rel=1e-10)
    assert jax.hessian(value)(0.02) == pytest.approx(
        float(jax.hessian(closed_form)(0.02)), rel=1e-8
    )
    with pytest.raises(
        ss.SolveError, match=r"no threshold 'Hopf point of x\+y' near the guess at c=0\.5"
    ):
        ss.threshold(bazykin(c=0.5), near)


@pytest.mark.usefixtures("each_path")
def test_units_move_thresholds_with_them():
    plain = ss.thresholds(diamond.stage_structured(q_C=0.2), "R_max", (0, 0.6))
    scaled = ss.thresholds(rescaled_diamond(1e6, 365, q_C=0.2), "R_max", (0, 6e5))
    assert [t.value / 1e6 for t in scaled] == pytest.approx([t.value for t in plain], rel=1e-9)


@pytest.mark.usefixtures("each_path")
def test_a_very_wide_range_loses_nothing():
    narrow, wide = (
        ss.thresholds(diamond.stage_structured(q_C=0.45), "R_max", (0, top)) for top in (0.6, 1000)
    )
    assert [t.value for t in wide[: len(narrow)]] == pytest.approx(
        [t.value for t in narrow], rel=1e-9
    )


def test_a_closed_branch_that_touches_no_other_is_found():
    result = ss.diagram(ring_or_cusp(), "a", (0, 10))
    assert [(t.kind, t.value) for t in result.thresholds] == [
        ("fold", pytest.approx(4)),
        ("fold", pytest.approx(6)),
    ]
    ring = only(result.branches, community=("x",))
    assert np.hypot(ring["x"] - 3, ring.values - 5) == pytest.approx(1)
    assert (ring.stable == (ring["x"] > 3))[np.abs(ring["x"] - 3) > 1e-6].all()
    assert set(result.to_frame().columns) == {"branch", "kind", "community", "stable", "a", "x"}


def kinked(**params):
    """With `h` above 0, the growth of a rare `x` is undefined for `a` within `h` of 2.5."""

    def rates(y, p):
        hole = jnp.sqrt((p.a - 2.5) ** 2 - p.h * jnp.abs(p.h) + 1e3 * y.x)
        return {"x": y.x * (p.a - jnp.abs(y.x - 2)) * (1 + hole)}

    return ss.ode(rates, ["x"], {"a": 1, "h": -1} | params)


@pytest.mark.usefixtures("each_path")
def test_an_undefined_jacobian_is_a_gap_and_no_threshold():
    with pytest.warns(ss.UnresolvedWarning):
        result = ss.diagram(kinked(h=0.7), "a", (1, 4))
    gaps = [gap for gap in result.unresolved if "Jacobian is undefined" in gap.reason]
    assert [(gap.community, gap.place["a"]) for gap in gaps] == [
        ((), pytest.approx(1.8, abs=1e-5)),
        ((), pytest.approx(3.2, abs=1e-5)),
    ]
    assert result.thresholds == []
    empty = only(result.branches, community=())
    assert (empty.stable == (empty.values < 1.8)).all()


def test_a_consumer_with_no_losses_has_a_line_of_equilibria():
    model = pentagon.web(m_C=0)
    with pytest.warns(ss.UnresolvedWarning, match="equilibria of C are not isolated"):
        point = only(ss.equilibria(model), community=("C",))
    assert point["C"] > 0
    assert point["C"] + point["R"] == pytest.approx(model.params["R_tot"])
    with pytest.warns(ss.UnresolvedWarning, match="branch of C: it is a line of equilibria"):
        ss.thresholds(model, "R_tot", (0, 1))
    with pytest.warns(ss.UnresolvedWarning, match="not isolated"):
        ss.attractors(model, starts=4)
    with pytest.warns(ss.UnresolvedWarning, match="2 of 4 parameter sets"):
        result = ss.scan(model, {"m_C": [0, 0.5], "R_tot": [0.5, 1]})
    assert result.resolved.values.tolist() == [[False, False], [True, True]]
    assert result.biomass.isel(m_C=0, equilibrium=result.community == "C").notnull().all()


def test_trouble_is_reported_with_its_place_and_the_rest_is_returned():
    with pytest.warns(ss.UnresolvedWarning, match="without bound"):
        found = ss.thresholds(competitors(b=-0.5), "a", (-3, 2))
    assert only(found, description="x invades y").value == pytest.approx(1)
    assert any(gap.place["a"] == pytest.approx(-2, abs=1e-5) for gap in found.unresolved)

    with pytest.warns(ss.UnresolvedWarning, match="kink"):
        found = ss.thresholds(kinked(), "a", (-1, 3))
    assert [(t.kind, t.value) for t in found] == [("invasion", pytest.approx(2))]
    assert found.unresolved[0].place["a"] == pytest.approx(0, abs=1e-5)


def test_ranges():
    model = diamond.stage_structured()
    assert ss.thresholds(model, "R_max", (0.01, 0.1)) == []
    with pytest.raises(ValueError, match="reversed"):
        ss.thresholds(model, "R_max", (0.6, 0))
    with pytest.raises(ValueError, match="Did you mean 'R_max'"):
        ss.thresholds(model, "Rmax", (0, 0.6))


def test_a_press_follows_its_branch_or_says_where_it_ends():
    state = only(ss.equilibria(diamond.stage_structured()), community=DIAMOND_FULL, stable=True)
    forced = only(
        ss.equilibria(diamond.stage_structured(R_max=0.33)), community=DIAMOND_FULL, stable=True
    )
    assert ss.press(state, "R_max", 1.1).to_dict() == pytest.approx(
        {n: np.log2(forced[n] / x) for n, x in state.mean.items()}
    )
    for name, factor, message in [
        ("R_max", 2, r"is lost at R_max=0.3444544 \(P1 is lost\)"),
        ("R_max", 0.5, r"is lost at R_max=0.2099431 \(fold"),
        ("q_C", 0.5, r"turns unstable at q_C=0.25400.*Hopf"),
    ]:
        with pytest.raises(ss.SolveError, match=message):
            ss.press(state, name, factor)
    assert ss.press(state, "R_max", throw=False).isna().all()
