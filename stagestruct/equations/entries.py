"""Variables or parameters, of which some are arrays, and their entries in one flat vector."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from stagestruct.arrays import Array, Scalars, is_traced
from stagestruct.equations.names import Values, spelled, unknown


class Entries:
    """A *leaf* is the value of one name that the user gave: a number, or an array."""

    def __init__(self, what: str, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.what, self.shapes = what, dict(shapes)
        self.has_arrays = any(self.shapes.values())
        # The name and the index of each entry's leaf.
        self.owners = {
            f"{name}[{','.join(map(str, index))}]" if shape else name: (name, index)
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        }
        self.names = tuple(self.owners)
        self._places = {name: k for k, name in enumerate(self.names)}

    def __reduce__(self) -> tuple[Any, ...]:
        return Entries, (self.what, self.shapes)

    def place(self, name: str) -> int:
        """That of a single number."""
        own = spelled(name, self._places)
        if isinstance(own, str) and own in self._places:
            return self._places[own]
        entries = self.of(name)
        raise ValueError(f"{name} is an array: name one of its entries, such as {entries[0]!r}.")

    def of(self, name: str) -> tuple[str, ...]:
        """The entries that a name stands for."""
        own = spelled(name, self._places)
        if isinstance(own, str) and own in self._places:
            return (own,)
        own = spelled(name, self.shapes)
        if not isinstance(own, str) or own not in self.shapes:
            raise ValueError(unknown(self.what, name, {**self.shapes, **self._places}))
        return tuple(entry for entry, (leaf, _) in self.owners.items() if leaf == own)

    def owner(self, name: str) -> tuple[str, tuple[int, ...]]:
        """The leaf that a name is, or is in; and the index there."""
        own = spelled(name, self.shapes)
        return (own, ()) if own in self.shapes else self.owners[self.names[self.place(name)]]

    def leaves(self, flat: Scalars) -> list[Array]:
        if not self.has_arrays:
            return list(flat)
        vector: Any = as_vector(flat)
        starts = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        return [
            vector[start : start + math.prod(shape)].reshape(shape)[()]
            for start, shape in zip(starts, self.shapes.values(), strict=False)
        ]

    def flat(self, leaves: Sequence[Array]) -> Scalars:
        """Numbers alone stay a list, so that JAX sees which of them are differentiated."""
        if not self.has_arrays:
            return list(leaves)
        xp = jnp if is_traced(leaves) else np
        return xp.concatenate([xp.ravel(leaf) for leaf in leaves])

    def named(self, leaves: Sequence[Array]) -> Mapping[str, Array]:
        """Lists the leaves, and gives their entries too."""
        return _Leaves(self, dict(zip(self.shapes, leaves, strict=True)))

    def namespace(self, leaves: Sequence[Array]) -> "Namespace":
        return Namespace(self.named(leaves))


def as_vector(values: Scalars) -> Array:
    if not isinstance(values, list | tuple):
        return values
    if is_traced(values):
        return jnp.stack(values)
    return np.array(values)


class _Leaves(Values):
    def __init__(self, entries: Entries, leaves: Mapping[str, Array]) -> None:
        super().__init__(entries.what, leaves)
        self._owners = entries.owners if entries.has_arrays else {}

    def __getitem__(self, name: str) -> Any:
        if name in self._values or (own := spelled(name, self._owners)) not in self._owners:
            return super().__getitem__(name)
        leaf, index = self._owners[own]
        entry = self._values[leaf][(..., *index)]
        return float(entry) if isinstance(entry, np.ndarray) and not entry.ndim else entry


class Namespace:
    """What a user's function gets as `y` or `p`: values by attribute or by item.

    It is no `Mapping`, so that a variable may be called `items` or `values`.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__values = values

    def __getitem__(self, name: str) -> Any:
        return self.__values[name]

    __getattr__ = __getitem__

    def __iter__(self) -> Iterator[str]:
        return iter(self.__values)
