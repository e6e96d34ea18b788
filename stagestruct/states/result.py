"""The link between a result that users hold, and the plain solution that inner layers pass."""

from typing import Any, Protocol

from stagestruct.arrays import State, is_traced
from stagestruct.ecology.limits import is_batched
from stagestruct.ecology.model import Model
from stagestruct.ecology.system import System
from stagestruct.ecology.tabular import Tabular


class Solution(Protocol):
    @property
    def system(self) -> System: ...

    @property
    def x(self) -> State:
        """A state on it, from which a run or a solve can go on."""


class Result(Tabular):
    """Shows a `Solution` by the names of the model's variables."""

    model: Model
    _solution: Any


def solution_of(given: object) -> Any:
    """The way in from a public function: the `Solution` of a result, and `None` for all else."""
    return given._solution if isinstance(given, Result) else None  # noqa: SLF001


def is_single(solution: Solution) -> bool:
    """False while traced, or batched by `vmap`."""
    return not is_traced(solution) and not is_batched(solution.system)
