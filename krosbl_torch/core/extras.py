"""Named tuples that can gain attributes and still unpack as they always did."""

from typing import Any, ClassVar, Self


class Extras:
    """A mixin to list before a NamedTuple base. Each name in `extras` becomes an optional keyword
    and an attribute, which is None by default and is left out when the tuple is unpacked."""

    extras: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *items: Any, **named: Any) -> Self:
        given = {name: named.pop(name, None) for name in cls.extras}
        self = super().__new__(cls, *items, **named)
        vars(self).update(given)
        return self

    @classmethod
    def _make(cls, items: Any) -> Any:
        return cls(*items)

    def _replace(self: Any, **changes: Any) -> Any:
        return type(self)(**self._asdict() | vars(self) | changes)
