"""A user's function as a program of JAX, which can be compared, and run without calling it."""

import hashlib
from collections.abc import Callable, Iterator
from enum import Enum
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from stagestruct.arrays import Array, is_traced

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

    def describe(self, constants: list[Array]) -> str:
        return self._setting(constants, 0)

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


class ArrayProgram:
    """A function of arrays, with its constants. It gives its outputs in one vector."""

    def __init__(self, traced: ClosedJaxpr, skipped: int) -> None:
        """The first outputs are `skipped`."""
        jaxpr = parts_of(traced)[0]
        used = set(variables_of([*jaxpr.outvars, *(v for step in jaxpr.eqns for v in step.invars)]))
        self.read = {k for k, v in enumerate(jaxpr.invars) if v in used}
        self.has_loops = any(step.primitive.name == "while" for step in steps_in(jaxpr))
        with jax.core.eval_context():
            traced = without_cancellation(traced)
        self.program, constants = Program(traced), parts_of(traced)[1]
        text = jax.__version__ + self.program.text + self.program.describe(constants)
        self.digest = hashlib.sha256(text.encode()).hexdigest()

        def flat(*leaves: Array) -> Array:
            outputs = self.program(constants, *leaves)[skipped:]
            return jnp.concatenate([jnp.ravel(output) for output in outputs])

        self._flat = jax.jit(flat)

    def __call__(self, *leaves: Array) -> Array:
        if is_traced(leaves):
            return self._flat(*leaves)
        with jax.core.eval_context():
            return np.asarray(self._flat(*(np.asarray(leaf, float) for leaf in leaves)))


def steps_in(item: Any) -> Iterator[Any]:
    """Those of a program, and of all programs within it."""
    if isinstance(item, ClosedJaxpr | Jaxpr):
        for step in item.eqns:
            yield step
            yield from steps_in(tuple(step.params.values()))
    elif isinstance(item, tuple):
        for part in item:
            yield from steps_in(part)


def without_cancellation(traced: ClosedJaxpr) -> ClosedJaxpr:
    """The same program with `expm1` and `log1p` where they apply.

    The fingerprints of release 0.1.0 were taken of this, so it must stay as it is.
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
                own = alone(step, jaxpr)
                results = jax.core.eval_jaxpr(own, (), *map(read, own.invars))
            values.update(zip(step.outvars, results, strict=True))
        return [read(v) for v in jaxpr.outvars]

    return trace(rewritten, *traced.in_avals)
