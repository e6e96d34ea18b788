import math

import numpy as np
import pytest

from stagestruct.equations.expressions import graph, structure
from stagestruct.equations.expressions.graph import apply
from stagestruct.equations.expressions.intervals import Interval, bounds
from stagestruct.equations.expressions.operations import OPERATIONS, implementation

COMPARISONS = ["lt", "le", "gt", "ge", "eq", "ne"]
BINARY = ["add", "sub", "mul", "div", "pow", "max", "min", "atan2"]
OTHERS = ["and", "or", "not", "where", "power", "is_finite"]
UNARY = sorted(set(OPERATIONS) - {*COMPARISONS, *BINARY, *OTHERS})


def random_expression(random, depth):
    if not depth:
        return random.choice([*graph.inputs(3), graph.constant(random.integers(-2, 3))])

    def part():
        return random_expression(random, random.integers(depth))

    def condition():
        return apply(str(random.choice(COMPARISONS)), part(), part())

    match random.integers(5):
        case 0:
            return apply(str(random.choice(UNARY)), part())
        case 1:
            return apply("power", part(), value=int(random.integers(-3, 5)))
        case 2:
            both = apply(str(random.choice(["and", "or"])), condition(), apply("not", condition()))
            return graph.where(both, part(), part())
    return apply(str(random.choice(BINARY)), part(), part())


def test_every_value_lies_within_its_bounds():
    random, bounded = np.random.default_rng(0), 0
    for _ in range(1500):
        nodes = graph.in_order([random_expression(random, 3)])
        low, high = np.sort(random.choice([-2, -0.5, 0, 0, 0.3, 1, 4.0], (2, 3, 8)), axis=0)
        shares = random.choice([0, 1, *random.uniform(size=6)], (40, 3, 8))
        x, values = np.clip(low + shares * (high - low), low, high), {}
        known = bounds(nodes, lambda k, low=low, high=high: Interval(low[k], high[k]))
        for node in nodes:
            if node.op in ("input", "constant"):
                values[node] = x[:, node.value] if node.op == "input" else np.float64(node.value)
                continue
            with np.errstate(all="ignore"):
                values[node] = implementation(node, "numpy")(*(values[a] for a in node.args))
            least, most = known[node]
            has_bounds = ~np.isnan(least + 0 * np.sign(most))
            inside = (values[node] >= least - 1e-12) & (values[node] <= most + 1e-12)
            assert (inside | ~has_bounds).all(), graph.as_table([node])
            bounded += np.mean(has_bounds)
    assert bounded > 3000


x, y, a = graph.inputs(3)


@pytest.mark.parametrize(
    ("expression", "degree"),
    [
        (graph.exp(a), 0),
        (x / a - y * graph.exp(a), 1),
        (x * (1 - x / a - y), 2),
        (apply("power", x + y, value=3), 3),
        (x / (1 + y), math.inf),
        (apply("power", x, value=-1), math.inf),
        (apply("max", x, 0.0), math.inf),
    ],
)
def test_the_degree_of_a_polynomial(expression, degree):
    assert structure.degree([expression], {0, 1}) == degree
