"""Choosing how a program runs: interpreted, compiled cheaply, or compiled fully.

It starts on the path that is ready soonest. Once it has taken enough time there, it is compiled
fully in the background, and that code takes over when it is done.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from enum import IntEnum
from functools import partial
from typing import Any

import jax

from stagestruct.engine import fusing, progress
from stagestruct.engine.background import Compilation
from stagestruct.engine.native.program import Source

# A long job: after so many seconds a program is traced. Compiling takes about seven times as long
# as that, and the process cannot end meanwhile, so it begins once the job has taken half as long.
_LONG, _TRACES_WORTH = 4.0, 3.5
# A habit: so many of the user's calls have run a program, for so many seconds in all. A first tour
# of the analyses shares a program among four.
_MANY_CALLS, _NOTICEABLE = 5, 0.03
# Programs of one kind that are kept: more than the models of a session, and a bound on memory.
KEPT = 256


class Path(IntEnum):
    INTERPRETED = 0
    CHEAP = 1
    FULL = 2


_required = ContextVar[Path | None]("path", default=None)


@contextmanager
def on_path(path: Path) -> Iterator[None]:
    """Within this, all programs take one path, or the nearest that they have."""
    token = _required.set(path)
    try:
        yield
    finally:
        _required.reset(token)


def _chosen() -> Any:
    """The device that the user or a worker has chosen, if any."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def device() -> Any:
    """By default the CPU: a single analysis has too few lanes for a GPU."""
    return _chosen() or jax.local_devices(backend="cpu")[0]


def on_the_cpu() -> AbstractContextManager[None]:
    return jax.default_device(
        device() if platform() == "cpu" else jax.local_devices(backend="cpu")[0]
    )


def devices_for_batches() -> list[Any]:
    return [chosen] if (chosen := _chosen()) else jax.local_devices()


def has_accelerator() -> bool:
    """Whether batches go to a GPU, which only wide ones fill."""
    return bool(devices_for_batches()[0].platform != "cpu")


def platform() -> str:
    return device().platform


class Choice:
    """The paths of one program, for one model and one set of shapes."""

    def __init__(self, lower: Callable[[], Any] | None, first: Path) -> None:
        """With nothing to `lower`, it stays on its first path."""
        self._lower, self._first = lower, first
        self._seconds = self._tracing = 0.0
        self._calls = 0
        self._search: object = None
        self._lowered: Any = None
        self._compilations: dict[Path, Compilation] = {}
        self._lock = threading.Lock()

    def path(self) -> Path:
        if self._lower is None:
            return self._first
        if (required := _required.get()) is not None:
            return max(required, self._first)
        full = self._compilations.get(Path.FULL)
        return Path.FULL if full and full.is_done else self._first

    def is_final(self) -> bool:
        return self._lower is None or self.path() == Path.FULL

    def prepare(self) -> None:
        if self._lower:
            self.compilation(Path.FULL).start()

    def code(self, path: Path) -> Callable[..., Any]:
        return self.compilation(path).result()

    def record(self, seconds: float) -> None:
        """Note the time of a call that was not on the full path."""
        search = progress.current()
        self._seconds += seconds
        self._calls += search is None or search is not self._search
        self._search = search
        if not self._lower or _required.get() is not None or Path.FULL in self._compilations:
            return
        if self._seconds > _LONG and self._lowered is None:
            with self._preparing():
                self._trace()
        is_long = self._seconds > max(_LONG, _TRACES_WORTH * self._tracing)
        if is_long or (self._calls >= _MANY_CALLS and self._seconds > _NOTICEABLE):
            self.compilation(Path.FULL).start_when_idle()

    def compilation(self, path: Path) -> Compilation:
        if path not in self._compilations:
            with self._preparing():
                if path not in self._compilations:
                    self._add_compilation(path, self._trace())
        return self._compilations[path]

    def _add_compilation(self, path: Path, lowered: Any) -> None:
        if isinstance(lowered, Source):
            # It compiles sooner than XLA does cheaply, so it has one path for both.
            self._compilations = dict.fromkeys(
                (Path.CHEAP, Path.FULL), Compilation(lowered.compile)
            )
        else:
            options = fusing.options() if platform() == "cpu" else {}
            options |= fusing.cheaply() if path == Path.CHEAP else {}
            self._compilations[path] = Compilation(partial(lowered.compile, options))
        if Path.FULL in self._compilations:
            self._lowered = None

    @contextmanager
    def _preparing(self) -> Iterator[None]:
        # Without the lock, every thread would compile a copy of its own. Tracing stays in the
        # caller's thread, as it holds Python's lock anyway. That caller may itself be traced.
        with progress.compiling(), self._lock, jax.core.eval_context():
            yield

    def _trace(self) -> Any:
        if self._lowered is None:
            assert self._lower
            start = time.perf_counter()
            with jax.default_device(device()):
                self._lowered = self._lower()
            self._tracing = time.perf_counter() - start
        return self._lowered
