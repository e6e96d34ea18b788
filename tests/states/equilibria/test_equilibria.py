import itertools

import baselines
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diamond
import pentagon
import stagestruct as ss
from tests.examples import (
    bazykin,
    case_id,
    competitors,
    difference,
    model_of,
    only,
    reference,
    rescaled_diamond,
)

FULL = ("P1", "P2", "C")


@pytest.mark.parametrize("case", reference("equilibria.json"), ids=case_id)
@pytest.mark.usefixtures("each_path")
def test_exactly_the_reference_equilibria(case):
    found = ss.equilibria(model_of(case))
    assert len(found) == len(case["equilibria"])
    for known in case["equilibria"]:
        state = pytest.approx(known["state"], rel=1e-9, abs=0)
        (match,) = [e for e in found if {v: e[v] for v in known["state"]} == state]
        assert (list(match.community), match.stable) == (known["community"], known["stable"])
        assert -match.return_rate == pytest.approx(known["leading_eigenvalue"][0], rel=1e-7)
        for name, slopes in known.get("sensitivity", {}).items():
            ours = ss.sensitivity(match, [name])[name]
            assert {v: ours[v] for v in slopes} == pytest.approx(slopes, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_lotka_volterra_web_has_the_equilibria_of_linear_algebra(seed):
    names, random = list("abcdef"), np.random.default_rng(seed)
    a = random.uniform(0, 1.3, (6, 6)) + 0.3 * np.eye(6)

    def rates(y, p):
        return {i: y[i] * (1 - sum(p[i + j] * y[j] for j in names)) for i in names}

    params = {i + j: a[r, c] for r, i in enumerate(names) for c, j in enumerate(names)}
    expected = {(): []}
    for size in range(1, 7):
        for members in itertools.combinations(range(6), size):
            x = np.linalg.solve(a[np.ix_(members, members)], np.ones(size))
            if (x > 0).all():
                expected[tuple(names[k] for k in members)] = pytest.approx(x, rel=1e-9)
    found = ss.equilibria(ss.ode(rates, names, params))
    assert {e.community: [e[n] for n in e.community] for e in found} == expected
    assert [e.stable for e in found] == [e.eigenvalues.real.max() < 0 for e in found]


@pytest.mark.parametrize(("biomass", "rate"), [(1e6, 1), (1, 365), (1e-9, 1 / 86400), (1e12, 1e4)])
@pytest.mark.usefixtures("each_path")
def test_units_change_no_conclusion(biomass, rate):
    plain, scaled = (
        ss.equilibria(diamond.stage_structured()),
        ss.equilibria(rescaled_diamond(biomass, rate)),
    )
    assert [(e.community, e.stable) for e in scaled] == [(e.community, e.stable) for e in plain]
    assert [e["J"] / biomass for e in scaled] == pytest.approx([e["J"] for e in plain], rel=1e-9)


def test_derivatives_to_second_order_and_under_vmap():
    model = diamond.stage_structured()
    near = only(ss.equilibria(model), community=FULL, stable=True)

    def consumers(v):
        return ss.equilibrium(model.replace(q_C=v[0], R_max=v[1]), near)["C"]

    at, gradient = np.array([0.3, 0.3]), jax.jit(jax.grad(consumers))
    for k, step in enumerate(np.eye(2)):
        assert gradient(at)[k] == pytest.approx(
            difference(lambda h, step=step: consumers(at + h * step), 0), rel=1e-7
        )
    curvature = [difference(lambda h: gradient(at + h * step), 0) for step in np.eye(2)]  # noqa: B023
    assert jax.hessian(consumers)(at) == pytest.approx(np.array(curvature), rel=1e-6)

    batch = jax.vmap(lambda r: ss.equilibrium(model.replace(R_max=r), near))(jnp.array([0.3, 0.1]))
    assert batch["C"][0] == pytest.approx(near["C"], rel=1e-12)
    assert np.isnan(batch["C"][1])
    assert list(batch.stable) == [True, False]
    assert batch.status[0] == "ok" != batch.status[1]


@pytest.mark.usefixtures("each_path")
def test_every_sensitivity_and_elasticity_matches_finite_differences():
    model = pentagon.web(R_tot=0.6)
    state = only(ss.equilibria(model), stable=True)
    table, relative = ss.sensitivity(state), ss.sensitivity(state, elasticity=True)
    for name, value in model.params.items():
        slope = difference(lambda v: ss.equilibrium(model.replace(**{name: v}), state)["R"], value)  # noqa: B023
        assert table[name]["R"] == pytest.approx(slope, rel=1e-6, abs=1e-10)
        assert relative[name]["R"] == pytest.approx(slope * value / state["R"], rel=1e-6, abs=1e-10)


@pytest.mark.usefixtures("each_path")
def test_a_structured_invader_grows_at_its_blocks_leading_eigenvalue():
    model = diamond.stage_structured()
    resident = only(ss.equilibria(model), community=("P1",))

    def expected(q):
        p = list((baselines.DIAMOND | {"q_C": q}).values())
        columns = [
            baselines.diamond_rates(np.array([0.005, 0.295, 0, *s]), p)[3:] for s in np.eye(2)
        ]
        return np.linalg.eigvals(columns).real.max()

    def rate(q):
        return ss.invasion_rate(ss.equilibrium(model.replace(q_C=q), resident), "C")

    assert rate(0.3) == pytest.approx(expected(0.3), rel=1e-12)
    assert jax.grad(rate)(0.3) == pytest.approx(difference(expected, 0.3), rel=1e-7)
    with pytest.raises(ValueError, match="already a member"):
        ss.invasion_rate(resident, "P1")


@pytest.mark.parametrize(("R_max", "communities"), [(0, 1), (0.005, 1), (0.115, 3)])
@pytest.mark.usefixtures("each_path")
def test_exactly_on_a_threshold_no_state_is_listed_twice(R_max, communities):
    found = ss.equilibria(diamond.stage_structured(q_C=0.5, R_max=R_max))
    assert len(found) == communities
    if R_max:
        with pytest.raises(ss.SolveError, match="lies on a threshold"):
            ss.sensitivity(only(found, stable=True), "R_max")


def test_a_failed_solve_says_why():
    near = only(ss.equilibria(diamond.stage_structured()), community=FULL, stable=True)
    poorer = diamond.stage_structured(R_max=0.2)
    with pytest.raises(
        ss.SolveError, match=r"no equilibrium of P1\+P2\+C near the guess at R_max=0.2"
    ):
        ss.equilibrium(poorer, near)
    failed = ss.equilibrium(poorer, near, throw=False)
    assert np.isnan(failed["C"])
    assert failed.status != "ok"


def test_a_guess_may_be_rough_and_name_a_population():
    found = ss.equilibrium(diamond.stage_structured(q_C=0.5, R_max=0.2), {"P1": 1, "C": 1})
    assert (found.community, found["P1"]) == (("P1", "C"), pytest.approx(0.11))


@pytest.mark.usefixtures("each_path")
def test_degenerate_models_are_unresolved_not_wrong():
    with pytest.warns(ss.UnresolvedWarning, match="not isolated"):
        found = ss.equilibria(competitors(a=1, b=1))
    assert len(found) == 4
    with pytest.warns(ss.UnresolvedWarning, match="neutrally stable"):
        assert not any(e.stable for e in ss.equilibria(bazykin(a=0, c=0)))


def test_a_web_with_too_many_communities_is_refused_a_scan():
    names = [f"x{k}" for k in range(24)]
    model = ss.web(*(ss.Logistic(name, growth=1, capacity="K") for name in names), params={"K": 1})
    with pytest.raises(ValueError, match=r"24 populations is too large.*simulate"):
        ss.scan(model, {"K": [1.0, 2.0]})
    (state,) = found = ss.equilibria(model)
    assert (len(state.community), found.exhaustive) == (24, False)


def test_an_equilibrium_is_a_guess_for_a_model_with_other_populations():
    parts = (
        ss.Chemostat("R", supply=1.0, dilution=1.0),
        ss.Species("P", ss.Diet({"R": 2.0}), mortality=0.1),
        ss.Species("C", ss.Diet({"P": 1.0}), mortality=0.01),
    )
    near = ss.equilibrium(ss.web(*parts), {"R": 0.05, "P": 10.0})
    found = ss.equilibrium(ss.web(*parts, ss.Input("P", 0.01)), near)
    # All that enters is lost from R or from P.
    assert found.community == ()
    assert found["R"] + 0.1 * found["P"] == pytest.approx(1.01)


@pytest.mark.parametrize(
    ("intake", "loss"),
    [
        ("R*C/(R + C)", "0.2*C^2"),
        ("sqrt(R)*C", "0.2*C^2"),
        ("R*C", "0.2*C^3"),
        ("R*C", "0.2*C*exp(-C)"),
    ],
)
@pytest.mark.usefixtures("each_path")
@pytest.mark.filterwarnings("ignore")
def test_no_consumer_lives_on_a_food_that_is_absent(intake, loss):
    # Alone it has only its loss, which is 0 at no biomass.
    model = ss.parse(f"R' = R*(1 - R) - 0.3*{intake}\nC' = 0.1*{intake} - {loss}")
    found = [state.community for state in ss.equilibria(model)]
    assert ("R",) in found
    assert ("C",) not in found
