"""The four hooks through which plugins, built-in or not, reach rfem."""

from __future__ import annotations

from collections.abc import Iterable

import pluggy

hookspec = pluggy.HookspecMarker("rfem")
hookimpl = pluggy.HookimplMarker("rfem")
HOOKS = ("rfem_problems", "rfem_backends", "rfem_mesh_maps", "rfem_assemblers")


@hookspec
def rfem_problems() -> Iterable[object]:
    """Return `Problem` instances. Each is then known by its name, in Python and on the command line."""
    return ()


@hookspec
def rfem_backends() -> Iterable[object]:
    """Return backend instances. Import the solver's own library when it is used, not here."""
    return ()


@hookspec
def rfem_mesh_maps() -> Iterable[object]:
    """Return `MeshMap` subclasses, which `adapt` and `train` select with `mesh_map=`."""
    return ()


@hookspec
def rfem_assemblers() -> Iterable[object]:
    """Return `Assembler` subclasses. The last one registered that supports a problem assembles it."""
    return ()
