"""Whether a store was begun with the model at hand.

Release 0.1.0 knew a model by a hash of JAX's program for it. That is computed here as it was there,
so nothing below `_first_fingerprint` may change.
"""

import hashlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from stagestruct.equations.equations import Equations
from stagestruct.equations.jaxprs.programs import parts_of, steps_in, without_cancellation
from stagestruct.equations.traced import Source, Traced


def mismatch(equations: Equations, fingerprint: str) -> str | None:
    """Why a stored fingerprint does not show these to be the store's equations, if it does not."""
    if fingerprint == equations.fingerprint:
        return None
    opaque = [operation for traced in equations.graphs for operation in traced.opaque]
    for name, program in opaque:
        if program.foreign:
            return (
                f"the model's equations differ, or cannot be shown to be the same, since what its "
                f"{name} computes is hidden"
            )
    sources = [traced.source for traced in equations.graphs if _has_its_source(traced)]
    if len(sources) < len(equations.graphs):
        return (
            "the model's equations differ. (If stagestruct 0.1.0 began the store, build the model "
            "afresh from its functions, so that it can be recognised)"
        )
    if fingerprint != _first_fingerprint(equations, sources):
        return "the model's equations differ, or another version of JAX traced them"
    for name, program in opaque:
        if any(map(_was_overlooked, steps_in(program.jaxpr))):
            return (
                f"stagestruct 0.1.0 began it, and recorded too little of {name} to show "
                "that the model is the same"
            )
    return None


def _has_its_source(traced: Traced) -> bool:
    """A pickled model has none, and a function's global variables may have changed."""
    return traced.source is not None and Traced.of(traced.source).digest == traced.digest


def _was_overlooked(step: Any) -> bool:
    """The first fingerprint left out modes of indexing, and the user's rules for derivatives."""
    if step.primitive.name != "custom_jvp_call":
        return "mode" in step.params
    place = parts_of(step.params["call_jaxpr"])[0].debug_info.func_filename
    return not (place and Path(place).is_relative_to(Path(jax.__file__).parent))


def _first_fingerprint(equations: Equations, sources: list[Any]) -> str:
    def text(source: Source) -> str:
        return _describe(without_cancellation(source.plain_trace()))

    return hashlib.sha256((equations.layout + "".join(map(text, sources))).encode()).hexdigest()


def _describe(traced: ClosedJaxpr | Jaxpr) -> str:
    jaxpr = traced.jaxpr if isinstance(traced, ClosedJaxpr) else traced
    numbers = {v: str(i) for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operand(v: Any) -> str:
        return repr(np.asarray(v.val).tolist()) if isinstance(v, Literal) else "v" + numbers[v]

    def setting(value: Any) -> str:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return "{" + _describe(value) + "}"
        if isinstance(value, tuple):
            return "(" + ",".join(map(setting, value)) + ")"
        return repr(value) if isinstance(value, int | float | str | np.dtype) else ""

    lines = [repr(np.asarray(c).tolist()) for c in getattr(traced, "consts", ())]
    for step in jaxpr.eqns:
        settings = [setting(v) for _, v in sorted(step.params.items())]
        lines.append(" ".join([step.primitive.name, *settings, *map(operand, step.invars)]))
        numbers.update({v: str(len(numbers) + i) for i, v in enumerate(step.outvars)})
    return "\n".join([*lines, *map(operand, jaxpr.outvars)])
