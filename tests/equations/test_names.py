import numpy as np
import pytest

import stagestruct as ss

MICRO, MU = "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"


@pytest.mark.parametrize(
    "power",
    [
        lambda y, p: y.a ^ 2,
        lambda y, p: 2 ^ y.a,
        lambda y, p: y.a ^ p.n,
        lambda y, p: y.a ^ 0.5,
        lambda y, p: 2.5 ^ 2,
    ],
)
def test_a_caret_gets_advice(power):
    with pytest.raises(TypeError, match=r"write x\*\*2"):
        ss.ode(lambda y, p: {"a": power(y, p)}, ["a"], {"n": 2.0})


@pytest.mark.parametrize(("given", "typed"), [(MICRO, MU), (MU, MICRO), ("\u03f5", "\u03b5")])
def test_names_that_python_takes_for_one_are_one(given, typed):
    def rates(y, p):
        return {f"x{typed}": getattr(p, typed) - y[f"x{typed}"]}

    model = ss.ode(rates, [f"x{given}"], {given: 1.0}, bounds={typed: (0, 5)})
    (state,) = ss.equilibria(model.replace(**{typed: 2.0}))
    assert state[f"x{typed}"] == state[f"x{given}"] == pytest.approx(2)
    assert model.rates({f"x{typed}": 0.25}) == {f"x{given}": 0.75}
    assert ss.equilibrium(model, {f"x{typed}": 3.0})[f"x{given}"] == pytest.approx(1)
    with pytest.raises(ValueError, match="must lie in"):
        model.replace(**{given: 6.0})


def test_a_type_1_response_is_linear():
    def web(response):
        return ss.web(
            ss.Logistic("R", growth=1, capacity=1),
            ss.Species("N", ss.Diet({"R": 2.0}, response=response), mortality=0.1),
        )

    assert web("type1").equations == web("linear").equations


@pytest.mark.parametrize("names", [["none", "b"], ["a", "b", "a+b"], ["0+", "1+"]])
def test_each_community_has_a_label_of_its_own(names):
    model = ss.ode(lambda y, p: {n: y[n] * (p.K - y[n]) for n in names}, names, {"K": 1.0})
    labels = ss.equilibria(model).to_frame().community
    assert len(set(labels)) == 2 ** len(names)
    assert labels[0] == "none"
    assert np.array_equal(ss.scan(model, {"K": [1.0]}).community, labels)
    assert ("0+" in names) == ("'" not in "".join(labels))
