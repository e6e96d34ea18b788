"""A whole tile as one program, so that only its parameters and its results leave a GPU.

Every point gets a lesson's guesses, a grid's too: a card has lanes to spare, and neighbours would
have to wait for each other. A point that is in any way unusual is left to the host's search.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from stagestruct.arrays import Array, Count, Indices, LaneParameters, LaneStates, Parameters, State
from stagestruct.engine import paths
from stagestruct.engine.kernel import ACCELERATOR_WIDTHS
from stagestruct.equations.equations import Equations
from stagestruct.maps.lessons import CHOICES, ITERATIONS, Lesson, lies_outside, probes
from stagestruct.maps.scans.sensitivities import slopes_of
from stagestruct.states.equilibria import newton
from stagestruct.states.equilibria.newton import EDGE, FOUND, OPEN, POSITIVE, SINGULAR, UNSURE
from stagestruct.states.equilibria.roots import SAME
from stagestruct.states.equilibria.search import SIZED, Search
from stagestruct.states.rates import resident_variables

# Each guess is compared with each slot, and each slot with each community.
_MOST_COMPARED = 2**15
# A width serves once there is work to fill it so many times.
_FILLINGS = 8

_BySlot = Int[Array, "slots points"]


class _Plan(NamedTuple):
    equations: Equations
    # The parameters that vary, and those to differentiate by.
    positions: tuple[int, ...]
    sensitivities: tuple[int, ...]
    # The community of each slot, and those of the check of completeness.
    slots: tuple[int, ...]
    checked: tuple[int, ...]
    width: int


class _Given(NamedTuple):
    base: Parameters
    values: Float[Array, "varied points"]
    scale: State
    lesson: Lesson
    communities: Int[Array, " communities"]
    starts: LaneStates


class Solved(NamedTuple):
    """A community's slots are filled in the order of `equilibria`."""

    x: Float[Array, "variables slots points"]
    flags: _BySlot
    slopes: Float[Array, "chosen variables slots points"]
    unusual: Bool[Array, " points"]
    # The evaluations of the rates: those that served, and all that lanes made.
    work: Int[Array, " 2"]


def suits(search: Search, lesson: Lesson) -> bool:
    compared = len(lesson.slots) * max(len(lesson.community), len(search.checked))
    return 0 < compared <= _MOST_COMPARED and not (lesson.has_lines or search.misjudged())


def solve_tile(
    search: Search, lesson: Lesson, base: Parameters, positions: tuple[int, ...],
    values: Float[Array, "varied points"], sensitivities: tuple[int, ...],
) -> Solved:  # fmt: skip
    jobs = values.shape[1] * len(lesson.community)
    width = max([ACCELERATOR_WIDTHS[0], *(w for w in ACCELERATOR_WIDTHS if jobs >= _FILLINGS * w)])
    lists = (tuple(a.tolist()) for a in (lesson.slots, search.checked))
    plan = _Plan(search.equations, positions, sensitivities, *lists, width)  # type: ignore[call-arg, arg-type]
    given = _Given(base, values, search.scale, lesson, search.communities, search.sized(CHOICES, 1))
    return jax.device_get(_program(plan, jax.device_put(given, paths.device())))


@partial(jax.jit, static_argnums=0)
def _program(plan: _Plan, given: _Given) -> Solved:
    count, lesson = given.values.shape[1], given.lesson
    probed, choice = probes(lesson, given.communities, jnp.arange(count))
    community = jnp.vstack([lesson.community[:, None].repeat(count, 1), probed])

    def parameters(point: Indices) -> LaneParameters:
        varied = dict(zip(plan.positions, given.values[:, point], strict=True))
        return jnp.stack(
            [varied.get(k, v + jnp.zeros(len(point))) for k, v in enumerate(given.base)]
        )

    taught, starts = len(lesson.community), jnp.hstack([lesson.x, given.starts])
    start = jnp.vstack([jnp.arange(taught)[:, None].repeat(count, 1), taught + choice])
    ends, work = _newton(plan, parameters, starts, start, community, taught)
    x, overflows = _merged(plan, ends, community)
    flags, invaders, slopes, more = _classified(plan, parameters, x, given.scale)
    unusual = overflows | ~_is_complete(plan, flags, invaders)
    is_plain = flags & (FOUND | UNSURE | SINGULAR | EDGE) == FOUND
    unusual |= ~(is_plain | jnp.isnan(x[0])).all(0)
    unusual |= lies_outside(lesson, parameters(jnp.arange(count)))
    # Where a parameter is 0, there may be a line of equilibria.
    unusual |= ~jnp.isfinite(slopes).all((0, 1, 2)) | (given.values == 0).any(0)
    return Solved(x, flags, slopes, unusual, work + more)


def _newton(
    plan: _Plan, parameters: Callable[[Indices], LaneParameters], starts: LaneStates,
    start: Int[Array, "guesses points"], community: Int[Array, "guesses points"], taught: int,
) -> tuple[Float[Array, "variables guesses points"], Array]:  # fmt: skip
    """Where each guess converges, or NaN. A lane that has finished takes the next guess."""
    jobs, count = start.size, start.shape[1]

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        job, x, used, handed_out, ends, work = state
        own = jnp.minimum(job, jobs - 1)
        resident = resident_variables(plan.equations, community.ravel()[own][None])
        x = jnp.where(used > 0, x, starts[:, start.ravel()[own]])
        new = newton.step(
            plan.equations, newton.begun(x, resident), parameters(own % count), resident
        )
        done = new.done | (used + 1 >= jnp.where(job < taught * count, ITERATIONS, SIZED))
        ends = ends.at[:, jnp.where(new.converged, job, jobs)].set(new.x, mode="drop")
        work += jnp.array([(job < jobs).sum(), plan.width])
        job = jnp.where(done, handed_out + jnp.cumsum(done) - 1, job)
        return job, new.x, jnp.where(done, 0, used + 1), handed_out + done.sum(), ends, work

    lanes, nothing = jnp.arange(plan.width), jnp.full((len(starts), jobs), np.nan)
    x = jnp.ones((len(starts), plan.width))
    state = lanes, x, 0 * lanes, jnp.asarray(plan.width), nothing, jnp.zeros(2, int)
    *_, ends, work = lax.while_loop(lambda state: (state[0] < jobs).any(), step, state)
    return ends.reshape(-1, *start.shape), work


def _merged(
    plan: _Plan,
    ends: Float[Array, "variables guesses points"],
    community: Int[Array, "guesses points"],
) -> tuple[Float[Array, "variables slots points"], Bool[Array, " points"]]:
    """Each root once, in order within its community; and the points that have too few slots."""
    slots = np.array(plan.slots)[:, None]

    def insert(k: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, overflows), root, own = state, ends[:, k, None], slots == community[k]
        known = (own & (jnp.abs(x - root) <= SAME * root).all(0)).any(0)
        own &= ~known & ~jnp.isnan(root[0])
        # Rounded, so that a variable that is the same in two roots leaves the order to the next.
        is_later = jnp.zeros(own.shape, bool)
        for theirs, ours in zip(
            x[::-1].astype(np.float32), root[::-1].astype(np.float32), strict=True
        ):
            is_later = jnp.where(theirs == ours, is_later, ~(theirs < ours))
        moves = own & is_later
        is_new = ~known & ~jnp.isnan(root[0, 0])
        overflows |= is_new & ~(own & jnp.isnan(x[0])).any(0)
        follows = jnp.roll(moves, 1, 0).at[0].set(False)
        return jnp.where(moves, jnp.where(follows, jnp.roll(x, 1, 1), root), x), overflows

    count = ends.shape[2]
    empty = jnp.full((len(ends), len(slots), count), np.nan), jnp.zeros(count, bool)
    return lax.fori_loop(0, ends.shape[1], insert, empty)


def _classified(
    plan: _Plan, parameters: Callable[[Indices], LaneParameters],
    x: Float[Array, "variables slots points"], scale: State,
) -> tuple[_BySlot, _BySlot, Float[Array, "chosen variables slots points"], Array]:  # fmt: skip
    """The flags, invaders and sensitivities of the slots that are filled, a width at a time."""
    (size, *shape), flat = x.shape, x.reshape(len(x), -1)
    filled, total = ~jnp.isnan(flat[0]), flat.shape[1]
    batches = -(-filled.sum() // plan.width)
    order = jnp.flatnonzero(filled, size=total + plan.width, fill_value=total)

    def batch(k: Count, results: tuple[Array, ...]) -> tuple[Array, ...]:
        rows = lax.dynamic_slice_in_dim(order, k * plan.width, plan.width)
        own = jnp.where(rows < total, rows, order[0])
        community = jnp.array(plan.slots)[own // shape[1]][None]
        lanes = flat[:, own], parameters(own % shape[1]), community
        _, flags, invaders = newton.find_root(plan.equations, 2, *lanes)
        slopes = jnp.zeros((0, size, plan.width))
        if plan.sensitivities:
            slopes, finite = slopes_of((plan.equations, plan.sensitivities), scale, *lanes)
            slopes = jnp.where(finite, slopes, np.nan)
        new = flags, invaders[0], slopes
        return tuple(a.at[..., rows].set(b, mode="drop") for a, b in zip(results, new, strict=True))

    empty = jnp.zeros(total, np.int8), jnp.zeros(total, int)
    results = lax.fori_loop(
        0, batches, batch, (*empty, jnp.zeros((len(plan.sensitivities), size, total)))
    )
    flags, invaders, slopes = (a.reshape(*a.shape[:-1], *shape) for a in results)
    return flags, invaders, slopes, jnp.array([filled.sum(), batches * plan.width])


def _is_complete(plan: _Plan, flags: _BySlot, invaders: _BySlot) -> Bool[Array, " points"]:
    """As `Search.lacking` judges it."""
    index = jnp.where(flags & (FOUND | OPEN) == FOUND, jnp.where(flags & POSITIVE, 1, -1), 0)
    slots = np.array(plan.slots)[:, None]

    def holds(web: Count) -> Bool[Array, " points"]:
        return jnp.where((slots & ~web) | (invaders & web) == 0, index, 0).sum(0) == 1

    return lax.map(holds, jnp.array(plan.checked)).all(0)
