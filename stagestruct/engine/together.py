"""Running many small searches side by side, so that one call of a kernel serves them all.

Each search has a thread, but only as a place to wait: one runs at a time, in a fixed order.
"""

import threading
from collections.abc import Callable, Hashable, Iterable
from contextvars import ContextVar, copy_context
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

_Result = TypeVar("_Result")


class _Request(NamedTuple):
    # Requests with equal keys differ only in their lanes.
    key: Hashable
    run: Callable[..., Any]
    arrays: list[np.ndarray]


class _Search:
    def __init__(self, function: Callable[[], Any]) -> None:
        self.request: _Request | None = None
        self.answer: Any = None
        self.error: BaseException | None = None
        self._abandoned = False
        self._go, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        context = copy_context()
        threading.Thread(target=context.run, args=(self._run, function), daemon=True).start()

    def resume(self, answer: Any = None) -> None:
        """Let it go on until its next request, or its end."""
        self.request, self.answer = None, answer
        self._go.release()
        self._paused.acquire()
        if self.error:
            raise self.error

    def abandon(self) -> None:
        self._abandoned = True
        self._go.release()

    def ask(self, request: _Request) -> Any:
        self.request = request
        self._paused.release()
        self._await_turn()
        return self.answer

    def _await_turn(self) -> None:
        self._go.acquire()
        if self._abandoned:
            raise KeyboardInterrupt

    def _run(self, function: Callable[[], Any]) -> None:
        _own.set(self)
        try:
            self._await_turn()
            self.answer = function()
        except BaseException as error:
            self.error = error
        self._paused.release()


_own = ContextVar[_Search | None]("search", default=None)


def has_company() -> bool:
    return _own.get() is not None


def shared_call(key: Hashable, run: Callable[..., Any], arrays: list[np.ndarray]) -> Any:
    """`run(*arrays)`, made once for all searches that ask for it with this key."""
    search = _own.get()
    assert search is not None
    return search.ask(_Request(key, run, arrays))


def together(functions: Iterable[Callable[[], _Result]]) -> list[_Result]:
    """The result of each function."""
    searches = list(map(_Search, functions))
    rank: dict[Hashable, int] = {}
    try:
        for search in searches:
            search.resume()
        while waiting := [(s, s.request) for s in searches if s.request]:
            # Those that are furthest behind go first, so that they catch up with the others.
            key = min((r.key for _, r in waiting), key=lambda k: rank.setdefault(k, len(rank)))
            served, requests = zip(*(pair for pair in waiting if pair[1].key == key), strict=True)
            columns = zip(*(request.arrays for request in requests), strict=True)
            leaves, tree = jax.tree.flatten(
                requests[0].run(*(np.concatenate(column, axis=-1) for column in columns))
            )
            start = 0
            for search, request in zip(served, requests, strict=True):
                lanes = slice(start, start := start + request.arrays[0].shape[-1])
                search.resume(jax.tree.unflatten(tree, [a[..., lanes].copy() for a in leaves]))
    finally:
        for search in searches:
            search.abandon()
    return [search.answer for search in searches]
