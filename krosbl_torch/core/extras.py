"""Named tuples that can gain attributes and still unpack as they always did."""

from typing import Any, ClassVar, Self


class Extras:
    """Put this before a NamedTuple base. The names in `extras` are keywords and attributes,
    None unless given, and no items of the tuple."""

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
