"""Registers problems, backends, mesh maps and assemblers at run time, and lists those that are known."""

from __future__ import annotations

from typing import Any

from rfem_core.equations.assemblers.interface import ASSEMBLERS
from rfem_core.mesh_maps.base import MESH_MAPS
from rfem_core.plugins.catalogue import Catalogue, offer_of
from rfem_core.problem.problem import PROBLEMS, Problem
from rfem_core.solver.backend import BACKENDS, Backend
from rfem_core.util.errors import RfemError

CATALOGUES: list[Catalogue[Any]] = [PROBLEMS, BACKENDS, MESH_MAPS, ASSEMBLERS]


def register(item: object, *, replace: bool = False) -> None:
    """Register a problem, a backend, a mesh map or assembler class, or an object with hooks, at run time.

    A name that is taken is an error, unless `replace` is set, as when a notebook cell runs again.
    """
    has_hooks = any(name.startswith("rfem_") for name in dir(item))
    if has_hooks and not any(catalogue.accepts(item) for catalogue in CATALOGUES):
        _register_plugin(item, replace)
    else:
        _register_item(item, replace)


def _register_item(item: object, replace: bool) -> None:
    for catalogue in CATALOGUES:
        if catalogue.accepts(item):
            catalogue.add(item, replace)
            return
    raise RfemError(
        f"Cannot register {item!r}: give a Problem, a backend instance, or a subclass of MeshMap or Assembler."
    )


def _register_plugin(plugin: object, replace: bool) -> None:
    offer = offer_of(plugin, repr(plugin))
    faults = list(offer.faults)
    for items in offer.items.values():
        for item in items:
            try:
                _register_item(item, replace)
            except RfemError as error:
                faults.append(str(error))
    if faults:
        raise RfemError(f"Plugin {plugin!r}: {' '.join(faults)}")


def get_problem(name: str) -> Problem:
    """Return the registered problem of this name."""
    return PROBLEMS.get(name)


def problems() -> dict[str, Problem]:
    """Return the registered problems, by name."""
    return PROBLEMS.entries()


def backends() -> dict[str, Backend]:
    """Return the registered solver backends, by name, whether or not their libraries are installed."""
    return BACKENDS.entries()
