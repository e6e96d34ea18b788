"""A user's function as a program of JAX, which can be compared, and run without calling it."""

import hashlib
from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from stagestruct.arrays import Array

NUMBER = jax.ShapeDtypeStruct((), np.float64)
# Rules for derivatives are compared to this order: one more than any analysis takes.
_HIGHEST_ORDER = 4


def trace(function: Callable[..., Any], *arguments: Any) -> ClosedJaxpr:
    try:
        # JAX remembers a function's trace, even after its global variables have changed.
        return jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "the model's functions must be differentiable by JAX: use jax.numpy in place of "
            "numpy and math, jnp.maximum in place of max, and jnp.where in place of if."
        ) from error
    except TypeError as error:
        if "xor" not in str(error) and " for ^" not in str(error):
            raise
        raise TypeError("in Python, ^ is no power: write x**2 for the square of x.") from error


def parts_of(traced: ClosedJaxpr | Jaxpr) -> tuple[Any, list[Any]]:
    """The steps, and the values of their constants."""
    jaxpr = traced.jaxpr if isinstance(traced, ClosedJaxpr) else traced
    return jaxpr, list(getattr(traced, "consts", ()))


def variables_of(operands: Any) -> list[Any]:
    return list(dict.fromkeys(v for v in operands if not isinstance(v, Literal)))


def alone(step: Any, within: Jaxpr) -> Jaxpr:
    """One step as a program of the variables that it reads."""
    info = within.debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr((), variables_of(step.invars), step.outvars, [step], step.effects, debug_info=info)


class Program:
    """A traced function, equal to any other that is known to compute the same from its constants.

    Attributes:
        text: All that can be said of the computation, the same in every process.
        foreign: The objects in it that text cannot describe, such as a callback.
    """

    def __init__(self, traced: ClosedJaxpr | Jaxpr) -> None:
        jaxpr = parts_of(traced)[0]
        # The constants become arguments, since newer versions of JAX keep their values within.
        self.jaxpr = jaxpr.replace(constvars=(), invars=[*jaxpr.constvars, *jaxpr.invars])
        self.foreign: list[object] = []
        self.text = self._describe(self.jaxpr, 0)

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Program)
            and self.text == other.text
            and all(
                # JAX wraps a callback anew in each trace.
                getattr(a, "callback_func", a) is getattr(b, "callback_func", b)
                for a, b in zip(self.foreign, other.foreign, strict=True)
            )
        )

    def __call__(self, constants: list[Array], *arguments: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, (), *constants, *arguments)

    def _describe(self, traced: ClosedJaxpr | Jaxpr, order: int) -> str:
        jaxpr, constants = parts_of(traced)
        numbers = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def operand(v: Any) -> str:
            return self._setting(v.val, order) if isinstance(v, Literal) else f"v{numbers[v]}"

        lines = [self._setting(constants, order), *(str(v.aval) for v in numbers)]
        for step in jaxpr.eqns:
            settings = dict(step.params)
            if step.primitive.name == "custom_jvp_call":
                settings = {k: v for k, v in settings.items() if not _is_code(v)}
                settings["rule"] = self._rule(alone(step, jaxpr), order + 1)
            words = step.primitive.name, self._setting(settings, order), *map(operand, step.invars)
            lines.append(" ".join([*words, *(str(v.aval) for v in step.outvars)]))
            numbers.update({v: len(numbers) + i for i, v in enumerate(step.outvars)})
        return "\n".join([*lines, *map(operand, jaxpr.outvars)])

    def _rule(self, step: Any, order: int) -> str:
        """What a step's own rule for derivatives computes."""
        if order > _HIGHEST_ORDER:
            return ""

        def changes(given: list[Array], tangents: list[Array]) -> Any:
            floats = [a for a in given if _is_float(a)]
            return jax.jvp(partial(_of_floats, step, given), (floats,), (tangents,))

        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in step.invars]
        try:
            traced = jax.make_jaxpr(changes)(shapes, list(filter(_is_float, shapes)))
            return self._describe(traced, order)
        except Exception as error:
            # A rule may have no derivative of its own, which matters only to those who ask for one.
            return self._setting(error, order)

    def _setting(self, value: Any, order: int) -> str:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return "{" + self._describe(value, order) + "}"
        if isinstance(value, dict):
            value = sorted(value.items())
        if isinstance(value, tuple | list):
            return "(" + ",".join(self._setting(item, order) for item in value) + ")"
        if value is None or isinstance(value, str | Enum | np.dtype):
            return repr(value)
        if not isinstance(value, jax.core.Tracer) and (array := _as_numbers(value)) is not None:
            return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
        if _shows_all(value):
            return repr(value)
        self.foreign.append(value)
        return "?"


def _shows_all(value: Any) -> bool:
    """Whether this is one of JAX's own settings, whose `repr` leaves nothing out."""
    module = type(value).__module__
    if not module.startswith("jax") or isinstance(value, jax.Array) or "0x" in repr(value):
        return False
    # A mesh of devices and an operation of jax.numpy can be called, but hold no code of the user's.
    return not _is_code(value) or module.startswith(("jax._src.mesh", "jax._src.numpy"))


def _is_code(value: Any) -> bool:
    return callable(value) or hasattr(value, "call_wrapped")


def _is_float(array: Array) -> bool:
    return np.issubdtype(array.dtype, np.floating)


def _of_floats(step: Jaxpr, given: list[Array], floats: list[Array]) -> list[Array]:
    varied = iter(floats)
    results = jax.core.eval_jaxpr(step, (), *(next(varied) if _is_float(a) else a for a in given))
    return [a for a in results if _is_float(a)]


def _as_numbers(value: Any) -> np.ndarray | None:
    if not isinstance(value, int | float | complex) and not hasattr(value, "__array__"):
        return None
    try:
        array = np.asarray(value)
    except TypeError:
        return None  # A key for random numbers.
    return array if array.dtype.kind in "biufc" else None
