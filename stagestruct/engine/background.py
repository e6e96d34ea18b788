"""Compiling in other threads, so that the caller can go on, show progress, or be interrupted."""

import atexit
import threading
from collections import deque
from collections.abc import Callable
from concurrent import futures
from typing import Any

from stagestruct.engine import progress

# Seconds between looks at whether the search has been stopped.
_POLL = 0.05

_lock = threading.RLock()
_running: set["Compilation"] = set()
_waiting: deque["Compilation"] = deque()


class Compilation:
    def __init__(self, compile: Callable[[], Any]) -> None:
        self._compile: Callable[[], Any] | None = compile
        self._result: futures.Future[Any] = futures.Future()

    @property
    def is_done(self) -> bool:
        return self._result.done()

    def start(self) -> None:
        with _lock:
            compile, self._compile = self._compile, None
            if compile:
                threading.Thread(target=self._run, args=(compile,), daemon=True).start()
                _running.add(self)

    def start_when_idle(self) -> None:
        """After all others, so that work which nobody waits for takes only one core."""
        with _lock:
            _waiting.append(self)
            _start_next()

    def result(self) -> Any:
        if not self.is_done:
            self.start()
            with progress.compiling():
                while not futures.wait([self._result], _POLL).done:
                    progress.require_going()
        return self._result.result()

    def _run(self, compile: Callable[[], Any]) -> None:
        try:
            self._result.set_result(compile())
        except BaseException as error:
            self._result.set_exception(error)
        with _lock:
            _running.discard(self)
            _start_next()


def _start_next() -> None:
    while _waiting and not _running:
        _waiting.popleft().start()


def is_compiling() -> bool:
    return bool(_running)


def finish() -> None:
    """Wait for all that has been asked for."""
    while pending := [*_running.copy(), *_waiting.copy()]:
        futures.wait([pending[0]._result])  # noqa: SLF001


@atexit.register
def _leave() -> None:
    # XLA cannot be stopped, and crashes if Python takes the process apart while it compiles.
    with _lock:
        _waiting.clear()
    finish()
