"""Finds the plugins, and lists by name what they offer."""

from __future__ import annotations

import threading
from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from typing import Generic, NamedTuple, TypeVar, cast

import pluggy

from rfem_core.plugins import hooks
from rfem_core.util.errors import RfemError, unknown, warn

DISTRIBUTION = "rfem-adapt"
# Re-entrant, since a plugin may look something up while it is imported.
lock = threading.RLock()


class Offer(NamedTuple):
    """What one plugin offers, by hook, and what was wrong with it."""

    label: str
    items: dict[str, list[object]]
    faults: list[str]


def offer_of(plugin: object, label: str) -> Offer:
    """Call the hooks of a plugin, and return what they offer. Its faults are recorded, and not raised."""
    # One manager for each plugin, so that no fault in one can hide another.
    manager = pluggy.PluginManager("rfem")
    manager.add_hookspecs(hooks)
    manager.register(plugin, label)
    implemented = [caller.name for caller in manager.get_hookcallers(plugin) or []]
    faults = [str(unknown("hook", name, hooks.HOOKS)) for name in implemented if name not in hooks.HOOKS]
    if not implemented:
        faults.append(f"It has no hook: mark one of {', '.join(hooks.HOOKS)} with @rfem.hookimpl.")
    items = {}
    for hook in hooks.HOOKS:
        try:
            items[hook] = [item for returned in getattr(manager.hook, hook)() for item in returned]
        except Exception as error:
            faults.append(f"Its hook {hook} failed with {type(error).__name__}: {error}")
    return Offer(label, items, faults)


def _loaded(point: EntryPoint) -> Offer:
    label = f"{point.name!r} ({point.value})"
    try:
        return offer_of(point.load(), label)
    except (Exception, SystemExit) as error:
        return Offer(label, {}, [f"It failed to load and is skipped. {type(error).__name__}: {error}"])


_offers: list[Offer] = []
_searched = threading.Event()


def installed_offers() -> list[Offer]:
    """Return the offers of the installed plugins. rfem's come first, so that no other displaces a released built-in."""
    with lock:
        if not _searched.is_set():
            _searched.set()
            points = entry_points(group="rfem")
            for point in sorted(points, key=lambda p: (getattr(p.dist, "name", "") != DISTRIBUTION, p.name)):
                _offers.append(_loaded(point))
            for offer in _offers:
                for fault in offer.faults:
                    warn(f"Plugin {offer.label}: {fault}")
        return list(_offers)


Item = TypeVar("Item")
# Built-in items that release 0.2 did not have. Its programs may use these names themselves, so each gives way to one.
NEWER_NAMES = {"backend": ("multigrid", "cholesky"), "problem": ("spot",)}


class Catalogue(Generic[Item]):
    """The items of one `kind`, at first those that plugins offer through `hook`. `accepts` tests an item's kind."""

    def __init__(self, kind: str, hook: str, accepts: Callable[[object], bool]) -> None:
        self.kind = kind
        self.hook = hook
        self.accepts = accepts
        self._items: dict[str, Item] = {}
        self._offers_read = 0
        self._giving_way: dict[str, object] = {}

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
        if name in NEWER_NAMES.get(self.kind, ()):
            replace |= self._items.get(name) is self._giving_way.setdefault(name, item)
        if self._items.get(name, item) is not item and not replace:
            raise RfemError(f"Duplicate {self.kind} name {name!r}: the first one stays. Give the new one another name.")
        self._items[name] = cast(Item, item)
