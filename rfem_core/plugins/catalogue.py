"""The registered things of one kind, such as backends, by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar, cast

from rfem_core.plugins.discovery import installed_offers, lock
from rfem_core.util.errors import RfemError, unknown, warn

Item = TypeVar("Item")


class Catalogue(Generic[Item]):
    """The items of one `kind`, at first those that plugins offer through `hook`. `accepts` tests an item's kind."""

    def __init__(self, kind: str, hook: str, accepts: Callable[[object], bool]) -> None:
        self.kind = kind
        self.hook = hook
        self.accepts = accepts
        self._items: dict[str, Item] = {}
        self._offers_read = 0

    def entries(self) -> dict[str, Item]:
        """Return everything that is registered, in the order of registration."""
        with lock:
            self._read_offers()
            return dict(self._items)

    def get(self, name: object) -> Item:
        known = self.entries()
        if not isinstance(name, str) or name not in known:
            raise unknown(self.kind, name, known)
        return known[name]

    def add(self, item: object, replace: bool = False) -> None:
        with lock:
            self._read_offers()
            self._insert(item, replace)

    def _read_offers(self) -> None:
        for offer in installed_offers()[self._offers_read :]:
            self._offers_read += 1
            for item in offer.items.get(self.hook, []):
                try:
                    self._insert(item, replace=False)
                except RfemError as error:
                    warn(f"Plugin {offer.label}: {error}")

    def _insert(self, item: object, replace: bool) -> None:
        if not self.accepts(item):
            raise RfemError(
                f"Cannot register {item!r} as a {self.kind}: problems and backends are instances, and mesh maps "
                "and assemblers are subclasses of MeshMap and Assembler."
            )
        name = getattr(item, "name", "")
        if not isinstance(name, str) or name in ("", "auto"):
            raise RfemError(f"The {self.kind} {item!r} needs a `name`: a string other than 'auto'.")
        if self._items.get(name, item) is not item and not replace:
            raise RfemError(f"Duplicate {self.kind} name {name!r}: the first one stays. Give the new one another name.")
        self._items[name] = cast(Item, item)
