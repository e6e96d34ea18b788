"""How a solve says that it failed."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from stagestruct.ecology.limits import is_traced


class SolveError(RuntimeError):
    """A single solve failed. The message says what failed, and what to try."""


class UnresolvedWarning(UserWarning):
    """A search could not settle part of its answer. The rest is returned."""


def warn(message: str) -> None:
    # Point at the user's own line.
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("stagestruct."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UnresolvedWarning, stacklevel=level)


def describe(code: Any, reasons: Sequence[str]) -> Any:
    """A status as text; as its number while traced, where 0 is success."""
    if is_traced(code):
        return code
    return np.array(reasons)[np.asarray(code)] if np.ndim(code) else reasons[int(code)]
