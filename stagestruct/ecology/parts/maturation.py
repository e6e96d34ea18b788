"""Food-dependent maturation (de Roos and others 2008)."""

import jax.numpy as jnp
from scipy.special import bernoulli, factorial

from stagestruct.arrays import Scalar
from stagestruct.equations.jaxprs.named import named

# The even terms of u / expm1(u). For |u| within their radius they give three derivatives to
# rounding.
_SERIES_RADIUS = 0.5
_SERIES = [float(b / factorial(2 * k)) for k, b in enumerate(bernoulli(18)[::2])]
# Beyond this exponent the rate underflows.
_UNDERFLOW = 700.0
# Below this production, the powers of it that derivatives divide by underflow.
_NO_PRODUCTION = 1e-35


@named
def maturation_rate(production: Scalar, mortality: Scalar, size_ratio: Scalar) -> Scalar:
    """Rate at which a stage's biomass moves on to the next stage, per unit of biomass.

    With net production `v`, total mortality `m` and the ratio `z` of body size on entering the
    stage to that on leaving it, the rate is `(v - m) / (1 - z**(1 - m/v))`, and 0 for `v <= 0`.
    Values and derivatives are accurate at `v = m`, where that formula is 0/0, and as `v` falls
    to 0, where it overflows.
    """
    growth = -jnp.log(size_ratio)
    starving = (production <= _NO_PRODUCTION) | (mortality * growth > _UNDERFLOW * production)
    # Each branch gets a harmless argument where it is not used, or its NaN would reach gradients.
    v = jnp.where(starving, 1.0, production)
    u = (mortality / v - 1) * growth
    near = jnp.abs(u) < _SERIES_RADIUS

    square = jnp.where(near, u, 0.0) ** 2
    series: Scalar = _SERIES[-1]
    for coefficient in _SERIES[-2::-1]:
        series = series * square + coefficient

    size = jnp.where(near, 1.0, jnp.abs(u))
    decay = jnp.exp(-size)
    closed = size * jnp.where(u > 0, decay, 1.0) / (1 - decay)
    return jnp.where(starving, 0.0, v / growth * jnp.where(near, series - u / 2, closed))
