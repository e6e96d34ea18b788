"""The package's own functions, such as `maturation_rate`, which equations show by name."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import jax

FUNCTIONS: dict[str, Callable[..., Any]] = {}

_Function = TypeVar("_Function", bound=Callable[..., Any])
_keeping_names = ContextVar("keeping_names", default=False)


def named(function: _Function) -> _Function:
    """For a function of numbers that acts on each entry of arrays."""
    FUNCTIONS[function.__name__] = function
    as_one_step = jax.jit(function)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if not _keeping_names.get():
            return function(*arguments, **keywords)
        return as_one_step(*inspect.signature(function).bind(*arguments, **keywords).args)

    return call  # type: ignore[return-value]


@contextmanager
def keeping_names() -> Iterator[None]:
    """Within this, a call of a named function is traced as one step, which has its name."""
    token = _keeping_names.set(True)
    try:
        yield
    finally:
        _keeping_names.reset(token)
