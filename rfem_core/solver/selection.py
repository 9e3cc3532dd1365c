"""Finds a backend by its name, or picks the fastest one for a pattern."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any
from weakref import WeakValueDictionary

from rfem_core.plugins.catalogue import Catalogue
from rfem_core.solver.backend import Backend, DeviceBackend, HostBackend, can_solve
from rfem_core.solver.pattern import Pattern
from rfem_core.util.errors import RfemError, unknown

BACKENDS: Catalogue[Backend] = Catalogue("backend", "rfem_backends", lambda item: isinstance(item, Backend))
# Equal options give the same instance, and so the same compiled programs, for as long as anything holds it.
_configured: WeakValueDictionary[Hashable, Backend] = WeakValueDictionary()


def get_backend(name: str, /, **options: Any) -> Backend:
    """Return the registered backend of this name, with these options."""
    known = BACKENDS.entries()
    if not isinstance(name, str) or name not in known:
        raise unknown("backend", name, ["auto", *known])
    if not options:
        return known[name]
    settings = tuple(sorted(options.items()))
    try:
        if (backend := _configured.get((known[name], settings))) is None:
            backend = _configured[known[name], settings] = known[name].with_options(**dict(settings))
        return backend
    except TypeError:  # an unhashable option
        return known[name].with_options(**options)


def as_backend(backend: Backend | str) -> Backend | None:
    """Return the backend that a user's argument names, checked to be available; or None for `auto`."""
    if isinstance(backend, str):
        if backend == "auto":
            return None
        backend = get_backend(backend)
    if not isinstance(backend, HostBackend | DeviceBackend):
        raise RfemError(f"`backend` must be a name, or an instance of HostBackend or DeviceBackend; got {backend!r}.")
    cure = backend.missing()
    if cure is not None:
        raise RfemError(f"The backend {backend.name!r} is not available: {cure}")
    return backend


def fastest_backend(pattern: Pattern, kind: type[Backend] = Backend) -> Backend:
    """Return what `auto` picks: the available backend of this kind that expects to be fastest."""
    candidates = [backend for backend in BACKENDS.entries().values() if isinstance(backend, kind)]
    offers = [(backend.cost(pattern), backend) for backend in candidates if can_solve(backend, pattern)]
    bids = [(cost, backend) for cost, backend in offers if cost is not None]
    for _, backend in sorted(bids, key=lambda bid: bid[0]):
        if backend.missing() is None:
            return backend
    raise RfemError("No solver backend is registered. Install rfem with pip, so that its entry points exist.")
