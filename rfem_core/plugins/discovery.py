"""Finds the installed plugins, and collects what their hooks offer."""

from __future__ import annotations

import threading
from importlib.metadata import EntryPoint, entry_points
from typing import NamedTuple

import pluggy

from rfem_core.plugins import hooks
from rfem_core.util.errors import unknown, warn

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
    """Return the offers of the installed plugins. rfem's come first, so that no other can displace a built-in."""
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
