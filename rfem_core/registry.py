"""Finds plugins, and looks up what they offer by name."""

from __future__ import annotations

import threading
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any

import pluggy

import rfem_core.hooks
from rfem_core.util.errors import RfemError, unknown, warn

if TYPE_CHECKING:
    from rfem_core.problem.problem import Problem

_KINDS = {
    "problem": ("rfem_problems", "Problem"),
    "backend": ("rfem_backends", "Backend"),
    "mesh map": ("rfem_mesh_maps", "MeshMap"),
    "assembler": ("rfem_assemblers", "Assembler"),
}
_lock = threading.RLock()
_entries: dict[str, dict[str, Any]] = {}


def _kind_of(item: Any) -> str | None:
    for kind, (_, interface) in _KINDS.items():
        base = getattr(rfem_core, interface)
        if kind in ("problem", "backend"):
            if isinstance(item, base):
                return kind
        elif isinstance(item, type) and issubclass(item, base):
            return kind
    return None


def _add(item: Any, replace: bool) -> None:
    kind = _kind_of(item)
    if kind is None:
        raise RfemError(
            f"Cannot register {item!r}: give a Problem, a backend instance, or a subclass of MeshMap or Assembler."
        )
    name = getattr(item, "name", "")
    if not isinstance(name, str) or name in ("", "auto"):
        raise RfemError(f"The {kind} {item!r} needs a `name`: a string other than 'auto'.")
    if _entries[kind].get(name, item) is not item and not replace:
        raise RfemError(f"Duplicate {kind} name {name!r}: the first one stays. Give the new one another name.")
    _entries[kind][name] = item


def _add_plugin(plugin: Any, label: str, replace: bool = False) -> list[str]:
    """Add what a plugin offers, and return what was wrong with it."""
    # One manager for each plugin, so that no fault in one can hide another.
    manager = pluggy.PluginManager("rfem")
    manager.add_hookspecs(rfem_core.hooks)
    manager.register(plugin, label)
    known = [hook for hook, _ in _KINDS.values()]
    found = [caller.name for caller in manager.get_hookcallers(plugin) or []]
    faults = [str(unknown("hook", name, known)) for name in found if name not in known]
    if not found:
        faults.append(f"It has no hook: mark one of {', '.join(known)} with @rfem.hookimpl.")
    for hook in known:
        try:
            items = [item for offered in getattr(manager.hook, hook)() for item in offered]
        except Exception as error:
            faults.append(f"Its hook {hook} failed with {type(error).__name__}: {error}")
            continue
        for item in items:
            try:
                _add(item, replace)
            except RfemError as error:
                faults.append(str(error))
    return faults


def entries(kind: str) -> dict[str, Any]:
    """Everything registered of one kind, by name, in the order of registration."""
    with _lock:
        if not _entries:
            _entries.update({name: {} for name in _KINDS})
            reports = []
            # rfem's own come first, so that a duplicate name never displaces a built-in.
            points = entry_points(group="rfem")
            for point in sorted(points, key=lambda p: (getattr(p.dist, "name", "") != "rfem-adapt", p.name)):
                try:
                    faults = _add_plugin(point.load(), point.name)
                except (Exception, SystemExit) as error:
                    faults = [f"It failed to load and is skipped. {type(error).__name__}: {error}"]
                reports += [f"Plugin {point.name!r} ({point.value}): {fault}" for fault in faults]
            for report in reports:
                warn(report)
        return dict(_entries[kind])


def look_up(kind: str, name: Any) -> Any:
    known = entries(kind)
    if not isinstance(name, str) or name not in known:
        raise unknown(kind, name, known)
    return known[name]


def register(item: Any, *, replace: bool = False) -> None:
    """Register a problem, a backend, a mesh map or assembler class, or an object with hooks, at run time.

    A name that is taken is an error, unless `replace` is set, as when a notebook cell runs again.
    """
    with _lock:
        entries("problem")
        if _kind_of(item) is not None or not any(name.startswith("rfem_") for name in dir(item)):
            _add(item, replace)
        elif faults := _add_plugin(item, repr(item), replace):
            raise RfemError(f"Plugin {item!r}: {' '.join(faults)}")


def get_problem(name: str) -> Problem:
    """The registered problem of this name."""
    return look_up("problem", name)


def problems() -> dict[str, Problem]:
    """The registered problems, by name."""
    return entries("problem")


def backends() -> dict[str, Any]:
    """The registered solver backends, by name, whether or not their libraries are installed."""
    return entries("backend")
