"""The plugin that registers the core's own mesh maps and assemblers."""

from __future__ import annotations

from rfem_core.equations.assemblers.interface import Assembler, TensorAssembler, UnstructuredAssembler
from rfem_core.mesh_maps.axis import SoftmaxSortMap
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.mesh_maps.density import DensityMap
from rfem_core.mesh_maps.nodes import NodeMap
from rfem_core.mesh_maps.smooth import SmoothMap
from rfem_core.mesh_maps.widths import WidthMap
from rfem_core.plugins.hooks import hookimpl


@hookimpl
def rfem_mesh_maps() -> list[type[MeshMap]]:
    return [WidthMap, DensityMap, SmoothMap, SoftmaxSortMap, NodeMap]


@hookimpl
def rfem_assemblers() -> list[type[Assembler]]:
    return [TensorAssembler, UnstructuredAssembler]
