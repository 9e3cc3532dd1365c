"""The built-in solver backends. They reach the core through the entry-point group `rfem`, as any plugin does."""

from __future__ import annotations

import rfem_core as rfem
from rfem_backends.banded.backend import Banded
from rfem_backends.multifrontal.device import Multifrontal
from rfem_backends.multifrontal.host import Cholesky
from rfem_backends.multigrid.backend import Multigrid
from rfem_backends.mumps_ldl import Mumps
from rfem_backends.petsc_ksp import Petsc
from rfem_backends.scipy_lu import Scipy
from rfem_backends.tridiagonal import Tridiagonal


@rfem.hookimpl
def rfem_backends() -> list[rfem.Backend]:
    return [Scipy(), Petsc(), Mumps(), Multifrontal(), Banded(), Tridiagonal(), Multigrid(), Cholesky()]
