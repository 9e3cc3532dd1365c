"""The conformance suite for plugin authors. rfem's own backends, problems, mesh maps, terms and assemblers pass it.

Each check raises `AssertionError` with the reason, so it works under any test runner.
"""

from rfem_core.testing.backends import check_backend
from rfem_core.testing.meshes import check_assembler, check_mesh_map
from rfem_core.testing.problems import check_problem, check_term

__all__ = ["check_assembler", "check_backend", "check_mesh_map", "check_problem", "check_term"]
