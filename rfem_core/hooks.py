"""The four hooks through which plugins, built-in or not, reach rfem."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from rfem_core.assembly.base import Assembler
    from rfem_core.mesh_maps.base import MeshMap
    from rfem_core.problem.problem import Problem
    from rfem_core.solver.backend import Backend

hookspec = pluggy.HookspecMarker("rfem")
hookimpl = pluggy.HookimplMarker("rfem")


@hookspec
def rfem_problems() -> Iterable[Problem]:
    """Return `Problem` instances. Each is then known by its name, in Python and on the command line."""
    return ()


@hookspec
def rfem_backends() -> Iterable[Backend]:
    """Return backend instances. Import the solver's own library when it is used, not here."""
    return ()


@hookspec
def rfem_mesh_maps() -> Iterable[type[MeshMap]]:
    """Return `MeshMap` subclasses, which `adapt` and `train` select with `mesh_map=`."""
    return ()


@hookspec
def rfem_assemblers() -> Iterable[type[Assembler]]:
    """Return `Assembler` subclasses. The last one registered that supports a problem assembles it."""
    return ()
