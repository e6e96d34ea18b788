"""Looking up the names that users chose, with errors that suggest the right one."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any


def closest(name: object, known: Iterable[str]) -> str | None:
    """The known name that `name` most likely misspells, if any."""
    folded = {k.casefold(): k for k in known}
    found = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return folded[found[0]] if found else None


def unknown(what: str, name: object, known: Iterable[str], owner: str = "the model") -> str:
    known = list(known)
    guess = closest(name, known)
    hint = f"Did you mean {guess!r}?" if guess else f"It has: {', '.join(known) or 'none'}."
    return f"{owner} has no {what} {name!r}. {hint}"


def index_of(what: str, name: object, known: tuple[str, ...]) -> int:
    if name not in known:
        raise ValueError(unknown(what, name, known))
    return known.index(name)


def require_distinct(what: str, names: Iterable[str]) -> None:
    seen: set[str] = set()
    for name in names:
        if not isinstance(name, str) or not name:
            raise TypeError(f"the name of a {what} must be a non-empty string; got {name!r}.")
        if name in seen:
            raise ValueError(f"the {what} {name!r} is named twice.")
        seen.add(name)


def label(community: Iterable[str]) -> str:
    return "+".join(community) or "none"


class UnknownNameError(ValueError, KeyError, AttributeError):
    """Bad input, which `in`, `.get` and `hasattr` must also recognise as a missing name."""

    __str__ = ValueError.__str__


class Values(Mapping[str, Any]):
    """A read-only mapping of names to values."""

    def __init__(self, what: str, values: Mapping[str, Any]) -> None:
        self._what = what
        self._values = values

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise UnknownNameError(unknown(self._what, name, self._values))
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(dict(self._values))


class Namespace:
    """What a user's function gets as `y` or `p`: values by attribute or by item.

    It is no `Mapping`, so that a variable may be called `items` or `values`.
    """

    def __init__(self, what: str, names: Iterable[str], values: Iterable[Any]) -> None:
        self.__values = Values(what, dict(zip(names, values, strict=True)))

    def __getitem__(self, name: str) -> Any:
        return self.__values[name]

    __getattr__ = __getitem__

    def __iter__(self) -> Iterator[str]:
        return iter(self.__values)
