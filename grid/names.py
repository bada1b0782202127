"""An ordered list of unique names with constant-time look-up."""

from collections.abc import Iterable, Iterator
from functools import cached_property

# No reader lets a control character into a name, so this one can separate them.
_SEPARATOR = "\x00"


class Names:
    """Names in file order. They are kept as one string, so a grid reaches a worker as a plain copy."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        listed = list(names)
        self._count = len(listed)
        self._joined = _SEPARATOR.join(listed)

    @cached_property
    def _names(self) -> list[str]:
        return self._joined.split(_SEPARATOR) if self._count else []

    @cached_property
    def positions(self) -> dict[str, int]:
        """Each name's position."""
        return {name: position for position, name in enumerate(self._names)}

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, position: int) -> str:
        return self._names[position]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self.positions

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Names) and (self._count, self._joined) == (other._count, other._joined)

    def __hash__(self) -> int:
        return hash(self._joined)

    def __getstate__(self) -> dict[str, object]:
        return {"_count": self._count, "_joined": self._joined}
