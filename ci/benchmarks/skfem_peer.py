"""scikit-fem on a mesh whose nodes move, with what its users would keep from one solve to the next."""

import skfem


def skfem_solve(mesh, stiffness, load, held):
    """A function that assembles and solves. It keeps the numbering, and orders SuperLU for a symmetric matrix."""
    first = skfem.Basis(mesh, mesh.elem())
    free = first.complement_dofs(held)
    solver = skfem.solver_direct_scipy(permc_spec="MMD_AT_PLUS_A", use_umfpack=False)

    def run():
        basis = skfem.Basis(type(mesh)(mesh.p, mesh.t), mesh.elem(), dofs=first.dofs, disable_doflocs=True)
        skfem.solve(*skfem.condense(stiffness.assemble(basis), load.assemble(basis), I=free), solver=solver)

    return run
