"""Signs of responses, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diamond
import stagestruct as ss


def rates(y, p):
    """A chemostat, prey with an optional crowding term, and a predator, each in its own unit."""
    R, X, Y = y.R / p.unit_R, y.X / p.unit_X, y.Y / p.unit_Y
    return {
        "R": p.speed * p.unit_R * (p.supply - R - 1.3 * R * X),
        "X": p.speed * y.X * (1.3 * R - 0.11 - 0.7 * Y),
        "Y": p.speed * y.Y * (0.37 * X - p.m - p.crowding * Y),
    }


UNITS = {"unit_R": 1.0, "unit_X": 1.0, "unit_Y": 1.0, "speed": 1.0}
CHAIN = ss.ode(rates, ["R", "X", "Y"], {"supply": 2.0, "m": 0.1, "crowding": 0.0} | UNITS)


def coexistence(**params):
    model = CHAIN.replace(**params)
    return ss.equilibrium(model, {name: model.params[f"unit_{name}"] for name in "RXY"})


def test_zeros_and_signs_are_the_same_in_any_units():
    for powers in np.random.default_rng(0).uniform(-9, 9, (40, 4)):
        state = coexistence(**dict(zip(UNITS, 10**powers, strict=True)))
        # The predator holds its prey at m / 0.37, and the time scale moves nothing.
        assert ss.responses(state, "supply").to_dict() == {"R": 1, "X": 0, "Y": 1}
        assert ss.responses(state, "m").to_dict() == {"R": -1, "X": 1, "Y": -1}
        assert ss.responses(state, "speed").to_dict() == {"R": 0, "X": 0, "Y": 0}


def test_a_tiny_response_is_no_zero():
    # X = (m + crowding Y) / 0.37 rises with Y, by a part in a billion.
    assert ss.responses(coexistence(crowding=1e-10), "supply")["X"] == 1


def test_a_parameter_at_zero_has_responses():
    assert ss.responses(coexistence(), "crowding").to_dict() == {"R": -1, "X": 1, "Y": -1}


def test_an_absent_population_and_an_empty_resource_stay():
    state = ss.equilibrium(CHAIN, {"R": 0.1, "X": 10.0})
    assert ss.responses(state, "supply").to_dict() == {"R": 0, "X": 1, "Y": 0}
    empty = ss.equilibrium(CHAIN.replace(supply=0.0), {"R": 1.0})
    assert ss.responses(empty, "supply").to_dict() == {"R": 1, "X": 0, "Y": 0}
    assert ss.responses(empty, "speed").to_dict() == {"R": 0, "X": 0, "Y": 0}


def test_stages_and_totals_agree_with_finite_differences():
    model = diamond.stage_structured()
    for state in ss.equilibria(model):
        for name in ("R_max", "m_C", "q_C", "z", "a_P2R"):
            signs = ss.responses(state, name)
            assert list(signs.index) == ["R", "P1", "P2", "J", "A", "C"]
            moved = ss.equilibrium(model.replace(**{name: model.params[name] * 1.00001}), state)
            change = np.array([moved[v] - state[v] for v in signs.index])
            assert signs.tolist() == (np.sign(change) * (np.abs(change) > 1e-14)).tolist()


def test_a_state_on_a_threshold_has_no_responses():
    state = ss.equilibrium(CHAIN.replace(supply=0.11 / 1.3), {"R": 0.1})
    with pytest.raises(ss.SolveError, match="on a threshold"):
        ss.responses(state, "supply")


def test_bad_input_is_named():
    state = coexistence()
    with pytest.raises(ValueError, match="Did you mean 'supply'"):
        ss.responses(state, "suply")
    with pytest.raises(TypeError, match="one equilibrium"):
        ss.responses(CHAIN, "supply")
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), state)
    with pytest.raises(TypeError):
        ss.responses(batch, "supply")
