"""Turning a user's function into a program that can be compared, and run without calling it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from stagestruct.arrays import Array, Scalar

NUMBER = jax.ShapeDtypeStruct((), np.float64)


def trace(function: Callable[..., Any], *arguments: Any) -> ClosedJaxpr:
    try:
        # JAX remembers a function's trace, even after its global variables have changed.
        return jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "the model's functions must be differentiable by JAX: use jax.numpy in place of "
            "numpy and math, jnp.maximum in place of max, and jnp.where in place of if."
        ) from error


def describe(traced: ClosedJaxpr | Jaxpr) -> str:
    """The computation as text, with every constant in full and no memory address."""
    jaxpr = traced.jaxpr if isinstance(traced, ClosedJaxpr) else traced
    numbers = {v: str(i) for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operand(v: Any) -> str:
        return repr(np.asarray(v.val).tolist()) if isinstance(v, Literal) else "v" + numbers[v]

    def setting(value: Any) -> str:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return "{" + describe(value) + "}"
        if isinstance(value, tuple):
            return "(" + ",".join(map(setting, value)) + ")"
        return repr(value) if isinstance(value, int | float | str | np.dtype) else ""

    lines = [repr(np.asarray(c).tolist()) for c in getattr(traced, "consts", ())]
    for step in jaxpr.eqns:
        settings = [setting(v) for _, v in sorted(step.params.items())]
        lines.append(" ".join([step.primitive.name, *settings, *map(operand, step.invars)]))
        numbers.update({v: str(len(numbers) + i) for i, v in enumerate(step.outvars)})
    return "\n".join([*lines, *map(operand, jaxpr.outvars)])


def inputs_used(traced: ClosedJaxpr) -> set[int]:
    """The places of the inputs that some step or output takes."""
    jaxpr = traced.jaxpr
    used = set(_variables([*jaxpr.outvars, *(v for step in jaxpr.eqns for v in step.invars)]))
    return {k for k, v in enumerate(jaxpr.invars) if v in used}


def without_cancellation(traced: ClosedJaxpr) -> ClosedJaxpr:
    """The same program with `expm1` and `log1p` where they apply.

    Ivlev's response `1 - exp(-a x)` is exactly 0 for a rare prey, which would then go uneaten.
    """
    made_by = {v: step for step in traced.jaxpr.eqns for v in step.outvars}

    def is_one(v: Any) -> bool:
        return isinstance(v, Literal) and np.ndim(v.val) == 0 and v.val == 1

    def inputs(v: Any, primitive: str) -> list[Any]:
        step = None if isinstance(v, Literal) else made_by.get(v)
        return list(step.invars) if step and step.primitive.name == primitive else []

    def better(step: Any) -> tuple[Callable[[Any], Any], Any] | None:
        name, operands = step.primitive.name, step.invars
        if name == "sub" and is_one(operands[0]) and (power := inputs(operands[1], "exp")):
            return (lambda a: -jnp.expm1(a)), power[0]
        if name == "sub" and is_one(operands[1]) and (power := inputs(operands[0], "exp")):
            return jnp.expm1, power[0]
        if name == "log" and any(map(is_one, terms := inputs(operands[0], "add"))):
            return jnp.log1p, terms[is_one(terms[0])]
        return None

    if not any(map(better, traced.jaxpr.eqns)):
        return traced

    def rewritten(*arguments: Any) -> list[Any]:
        jaxpr = traced.jaxpr
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True)
        )

        def read(v: Any) -> Any:
            return v.val if isinstance(v, Literal) else values[v]

        for step in jaxpr.eqns:
            if found := better(step):
                results = [found[0](read(found[1]))]
            else:
                alone = Jaxpr(
                    (),
                    _variables(step.invars),
                    step.outvars,
                    [step],
                    debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
                )
                results = jax.core.eval_jaxpr(alone, (), *map(read, alone.invars))
            values.update(zip(step.outvars, results, strict=True))
        return [read(v) for v in jaxpr.outvars]

    return trace(rewritten, *traced.in_avals)


def _variables(operands: Any) -> list[Any]:
    return list(dict.fromkeys(v for v in operands if not isinstance(v, Literal)))


class Program:
    """A traced function, equal to any other that computes the same from its constants."""

    def __init__(self, traced: ClosedJaxpr) -> None:
        jaxpr = traced.jaxpr
        # The constants become arguments, since newer versions of JAX keep their values within.
        self._jaxpr = jaxpr.replace(constvars=(), invars=[*jaxpr.constvars, *jaxpr.invars])
        self._text = describe(self._jaxpr)

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._text == other._text

    def __call__(self, constants: list[Array], *arguments: Scalar) -> list[Scalar]:
        return jax.core.eval_jaxpr(self._jaxpr, (), *constants, *arguments)
