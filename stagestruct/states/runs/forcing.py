"""What changes a run from outside: parameters that vary in time, and pulses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Float, Int

from stagestruct.arrays import Array, Scalar, State, Vector, is_traced
from stagestruct.ecology.system import System
from stagestruct.engine.compiled import Compiled
from stagestruct.equations.jaxprs.programs import NUMBER, Program, trace

# A forcing function is sampled this often, to find where the solver must stop to see it.
_SAMPLES = 2**19
_STOPS = 2048
Times = Float[Array, " times"]


@dataclass(frozen=True)
class Pulse:
    """A sudden change of the state: a harvest, an introduction or seasonal reproduction.

    Args:
        times: When it happens: one time or several. Those outside the run are ignored.
        change: `change(y, p)` returns a dict with new values for the variables that it alters.
            Pulses at the same time act in the order in which they are listed.
    """

    times: Any
    change: Callable[[Any, Any], Mapping[str, Scalar]]


class Drivers(NamedTuple):
    """The functions of forcing and pulses: what compiled code depends on."""

    # (position of the parameter, its function of time)
    forcing: tuple[tuple[int, Program], ...]
    # (positions of the altered variables, the function that gives their values)
    pulses: tuple[tuple[tuple[int, ...], Program], ...]


class Schedule(NamedTuple):
    """The numbers that go with the drivers."""

    # The constants of each function.
    forcing: list[list[Array]]
    pulses: list[list[Array]]
    # Times that no step may pass over.
    stops: Float[Array, " stops"] | None
    # Each event's time in rising order, and which pulse it is. The last is the run's end, -1.
    times: Float[Array, " events"]
    kinds: Int[Array, " events"]


def read_times(what: str, given: Any) -> Times:
    if is_traced(given):
        return jnp.atleast_1d(jnp.asarray(given, dtype=float))
    try:
        times = np.atleast_1d(np.asarray(given))
    except ValueError:
        times = np.array([None])
    if times.ndim != 1 or times.dtype.kind not in "iuf":
        raise TypeError(f"{what} must be a list of numbers, in the model's unit of time.")
    if not np.isfinite(times).all():
        raise ValueError(f"{what} must be finite; got {times[~np.isfinite(times)][0]}.")
    return times.astype(float)


def prepare(
    system: System, times: Times, forcing: Mapping[str, Any] | None, pulses: Sequence[Pulse] | None
) -> tuple[Drivers, Schedule]:
    if forcing is not None and not isinstance(forcing, Mapping | pd.DataFrame):
        raise TypeError("forcing must be a dict of parameters' names and functions or tables.")
    forced = [] if forcing is None else [_forcing(system, n, g, times) for n, g in forcing.items()]
    pulses = [pulses] if isinstance(pulses, Pulse) else list(pulses or ())
    changes = [_pulse(system, pulse) for pulse in pulses]
    moments = [read_times("a pulse's times", pulse.times) for pulse in pulses] + [times[-1:]]
    xp = jnp if is_traced((moments, forced)) else np
    when = xp.concatenate(moments)
    kinds = np.repeat([*range(len(pulses)), -1], [len(m) for m in moments])
    kinds = xp.where((when >= times[0]) & (when <= times[-1]), kinds, -1)
    order = xp.argsort(when, stable=True)
    stops = xp.sort(xp.concatenate([f[2] for f in forced])) if forced else None
    drivers = Drivers(tuple(f[0] for f in forced), tuple(c[0] for c in changes))
    when = xp.clip(when[order], times[0], times[-1])
    return drivers, Schedule(
        [f[1] for f in forced], [c[1] for c in changes], stops, when, kinds[order]
    )


def _forcing(
    system: System, name: str, given: Any, times: Times
) -> tuple[tuple[int, Program], list[Array], Times]:
    position = system.position(name)
    if callable(given):
        function, stops = given, None
    else:
        stops, values = _table(name, given, times)
        function = partial(jnp.interp, xp=jnp.asarray(stops), fp=jnp.asarray(values))
    traced = trace(lambda t: jnp.asarray(function(t), dtype=float), NUMBER)
    if [a.shape for a in traced.out_avals] != [()]:
        raise TypeError(f"the forcing of {name} must return a single number for a time.")
    program = Program(traced)
    if stops is None:
        given = traced.consts, times[0], times[-1]
        stops, values = _features(
            program, *(lax.stop_gradient(given) if is_traced(given) else given)
        )
    if not is_traced((values, system)):
        try:
            system.check({name: np.asarray(values)})
        except ValueError as error:
            raise ValueError(f"in the forcing, {error}") from None
    return (position, program), list(traced.consts), stops


def _table(name: str, given: Any, times: Times) -> tuple[Times, Vector]:
    if isinstance(given, pd.Series):
        given = given.index, given.to_numpy()
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(
            f"the forcing of {name} must be a function of time, a pandas Series indexed by time, "
            "or a pair (times, values)."
        )
    when = read_times(f"the times in the forcing of {name}", given[0])
    values = read_times(f"the values in the forcing of {name}", given[1])
    if len(when) != len(values) or len(when) < 2:
        raise ValueError(f"the forcing of {name} needs a value for each of two or more times.")
    if not is_traced((when, times)):
        if (np.diff(when) <= 0).any():
            raise ValueError(f"the times in the forcing of {name} must rise.")
        if when[0] > times[0] or when[-1] < times[-1]:
            raise ValueError(
                f"the forcing of {name} covers times {when[0]:g} to {when[-1]:g}, but the run "
                f"goes from {times[0]:g} to {times[-1]:g}."
            )
    return when, values


@Compiled
def _features(
    program: Program, constants: list[Array], start: Scalar, end: Scalar
) -> tuple[Times, Vector]:
    """Times that divide a function's ups and downs evenly, and its least and greatest value."""
    t = jnp.linspace(start, end, _SAMPLES + 1)
    values = jax.vmap(lambda time: program(constants, time)[0])(t)
    # Bends count too, so that a small spike is seen beside a large, smooth season.
    change = jnp.diff(values)
    bend = jnp.abs(jnp.diff(change, prepend=change[:1]))
    weight = sum(w / (w.sum() + 1e-300) for w in (jnp.abs(change), bend))
    marks = jnp.searchsorted(jnp.cumsum(weight), (jnp.arange(_STOPS) + 0.5) * (2 / _STOPS))
    marks = jnp.minimum(marks, _SAMPLES - 1)
    return jnp.concatenate([t[marks], t[marks + 1]]), jnp.stack([values.min(), values.max()])


def _pulse(system: System, pulse: Pulse) -> tuple[tuple[tuple[int, ...], Program], list[Array]]:
    if not isinstance(pulse, Pulse) or not callable(pulse.change):
        raise TypeError(
            "pulses must be a list of Pulse(times, change), where change is a function."
        )
    equations, implied = system.equations, dict(system.facts.totals)
    variables, parameters = equations.entries
    altered: list[int] = []

    def change(x: State, p: list[Array]) -> Vector:
        new = pulse.change(variables.namespace(variables.leaves(x)), parameters.namespace(p))
        if not isinstance(new, Mapping):
            raise TypeError(f"a pulse must return a dict of new values; got {type(new).__name__}.")
        values = []
        for name, value in new.items():
            entries = variables.of(name)
            if derived := [e for e in entries if e in equations.derived and e not in implied]:
                raise ValueError(f"a pulse cannot set {derived[0]}, which is derived.")
            altered.extend(map(variables.place, entries))
            values.append(jnp.broadcast_to(jnp.asarray(value, dtype=float).ravel(), len(entries)))
        return jnp.concatenate([jnp.zeros(0), *values])

    shapes = [
        jax.ShapeDtypeStruct(s, float)
        for s in ((len(variables.names),), *parameters.shapes.values())
    ]
    traced = trace(change, shapes[0], shapes[1:])
    return (tuple(altered), Program(traced)), list(traced.consts)
