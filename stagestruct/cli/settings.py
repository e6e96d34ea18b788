"""Reading `name=value` and `name=low:high[:count]` from the command line."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

_DEFAULT_COUNT, _MOST_VALUES = 129, 10**8


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    count: int | None = None
    log: bool = False

    @property
    def values(self) -> np.ndarray:
        spaced = np.geomspace if self.log else np.linspace
        return spaced(self.low, self.high, self.count or _DEFAULT_COUNT)


def read_settings(words: Iterable[str]) -> tuple[dict[str, str], dict[str, Axis]]:
    """The single values, still as text, and the axes, in the order given."""
    values: dict[str, str] = {}
    axes: dict[str, Axis] = {}
    for word in words:
        name, _, text = (part.strip() for part in word.partition("="))
        if not name or not text:
            raise ValueError(
                f"expected name=value or name=low:high, with no spaces round '='; got {word!r}."
            )
        if name in values or name in axes:
            raise ValueError(f"{name} is given twice.")
        if ":" in text:
            axes[name] = _read_axis(name, text)
        else:
            values[name] = text
    return values, axes


def read_names(given: Iterable[str], check: Callable[[str], object]) -> list[str]:
    """The checked names in an option that may be repeated, or hold commas."""
    names = [name.strip() for text in given for name in text.split(",") if name.strip()]
    for name in names:
        check(name)
    return list(dict.fromkeys(names))


def read_number(name: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        hint = " Use a point for decimals, and no comma for thousands." if "," in text else ""
        hint = hint or " A range is written low:high." * ("-" in text[1:])
        raise ValueError(f"{name} must be a number; got {text!r}.{hint}") from None
    if not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number; got {text}.")
    return value


def _read_axis(name: str, text: str) -> Axis:
    parts = text.split(":")
    log = parts[-1] == "log"
    parts = parts[: len(parts) - log]
    if len(parts) not in (2, 3) or not all(parts):
        raise ValueError(f"the range of {name} must be low:high or low:high:count; got {text!r}.")
    low, high = (read_number(f"each end of the range of {name}", part) for part in parts[:2])
    if low == high:
        raise ValueError(f"the range {name}={text} is empty. For one value, write {name}={low:g}.")
    if low > high:
        raise ValueError(f"the range {name}={text} is reversed. Write {parts[1]}:{parts[0]}.")
    if log and low <= 0:
        raise ValueError(f"the logarithmic range of {name} must begin above 0; got {low:g}.")
    if len(parts) == 2:
        return Axis(low, high, None, log)
    count = read_number(f"the count of {name}", parts[2])
    if not count.is_integer() or not 2 <= count <= _MOST_VALUES:
        raise ValueError(
            f"in low:high:count, the count of {name} must be a whole number from 2 to "
            f"{_MOST_VALUES:,}; got {parts[2]}."
        )
    return Axis(low, high, int(count), log)
