"""scikit-fem on a mesh whose nodes move, with what its users would keep from one solve to the next."""

import skfem
from scipy.sparse.linalg import splu


def solver(matrix, rhs):
    """SuperLU for a symmetric matrix. If it may pivot, it ruins this ordering on a large unstructured mesh."""
    return splu(matrix.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve(rhs)


def skfem_solve(mesh, stiffness, load, held):
    """A function that assembles and solves. It keeps the numbering."""
    first = skfem.Basis(mesh, mesh.elem())
    free = first.complement_dofs(held)

    def run():
        basis = skfem.Basis(type(mesh)(mesh.p, mesh.t), mesh.elem(), dofs=first.dofs, disable_doflocs=True)
        skfem.solve(*skfem.condense(stiffness.assemble(basis), load.assemble(basis), I=free), solver=solver)

    return run
