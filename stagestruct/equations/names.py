"""Looking up the names that users chose, with errors that suggest the right one."""

import difflib
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any
from unicodedata import normalize

_MOST_LISTED = 60


def closest(name: object, known: Iterable[str]) -> str | None:
    """The known name that `name` most likely misspells, if any."""
    folded = {k.casefold(): k for k in known}
    found = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return folded[found[0]] if found else None


def unknown(what: str, name: object, known: Iterable[str], owner: str = "the model") -> str:
    known = list(known)
    guess = closest(name, known)
    listed = ", ".join(known[:_MOST_LISTED]) + ", ..." * (len(known) > _MOST_LISTED)
    hint = f"Did you mean {guess!r}?" if guess else f"It has: {listed or 'none'}."
    return f"{owner} has no {what} {name!r}. {hint}"


def spelled(name: Any, known: Collection[str]) -> Any:
    """The known name that Python takes for the same, as it does µ and μ; or else the name."""
    if not isinstance(name, str) or name in known:
        return name
    plain = normalize("NFKC", name).replace(", ", ",")
    same = [k for k in known if normalize("NFKC", k) == plain]
    return same[0] if len(same) == 1 else name


def index_of(what: str, name: object, known: tuple[str, ...]) -> int:
    name = spelled(name, known)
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


class _Ambiguous(str):
    """The name of a population that is also the label of a community of others."""


def told_apart(names: Collection[str]) -> list[str]:
    """The same names of populations, marked for `label`."""

    def is_a_sum(name: str) -> bool:
        rests = (name[len(other) + 1 :] for other in names if name.startswith(other + "+"))
        return any(rest in names or is_a_sum(rest) for rest in rests)

    return [_Ambiguous(name) if is_a_sum(name) else name for name in names]


def label(community: Iterable[str]) -> str:
    """A different text for each community of a model."""
    quoted = (f"'{n}'" if n == "none" or isinstance(n, _Ambiguous) else n for n in community)
    return "+".join(quoted) or "none"


class UnknownNameError(ValueError, KeyError, AttributeError):
    """Bad input, which `in`, `.get` and `hasattr` must also recognise as a missing name."""

    __str__ = ValueError.__str__


class Values(Mapping[str, Any]):
    """A read-only mapping of names to values."""

    def __init__(self, what: str, values: Mapping[str, Any]) -> None:
        self._what = what
        self._values = values

    def __getitem__(self, name: str) -> Any:
        name = spelled(name, self._values)
        if name not in self._values:
            raise UnknownNameError(unknown(self._what, name, self._values))
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(dict(self._values))
