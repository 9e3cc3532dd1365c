"""The plugin that registers the core's own mesh maps and assemblers."""

from __future__ import annotations

from rfem_core.assembly.base import Assembler
from rfem_core.assembly.tensor import TensorAssembler
from rfem_core.assembly.unstructured import UnstructuredAssembler
from rfem_core.hooks import hookimpl
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.mesh_maps.density import DensityMap
from rfem_core.mesh_maps.nodes import NodeMap
from rfem_core.mesh_maps.softmax_sort import SoftmaxSortMap
from rfem_core.mesh_maps.widths import WidthMap


@hookimpl
def rfem_mesh_maps() -> list[type[MeshMap]]:
    return [WidthMap, DensityMap, SoftmaxSortMap, NodeMap]


@hookimpl
def rfem_assemblers() -> list[type[Assembler]]:
    return [TensorAssembler, UnstructuredAssembler]
