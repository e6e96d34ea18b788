"""Checks of the arguments that choose a model."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

# Bounds are closed, so this stands for "positive", in parameters that are divided by.
DIVISOR = (1e-100, float("inf"))


def choice(name: str, value: Any, options: Sequence[Any]) -> None:
    if value not in options:
        listed = ", ".join(map(repr, options[:-1]))
        raise ValueError(f"{name} must be {listed} or {options[-1]!r}; got {value!r}.")


def count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number; got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")
    return int(value)
