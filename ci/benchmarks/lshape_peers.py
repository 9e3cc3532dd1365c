"""What a skilled user would write for the L-shape family, whose matrix is A0 + sigma1 A1 + sigma2 A2."""

import ngsolve as ng
import numpy as np
from lshape_energies import Solver
from scipy import sparse

# The matrices at these conductivities give the three parts.
PROBES = np.array([(1.0, 1.0), (2.0, 1.0), (1.0, 2.0)])


def with_one(sigmas):
    return np.column_stack([np.ones(len(sigmas)), sigmas])


class Affine:
    """NGSolve on one mesh. The three parts are assembled and condensed once, and the ordering is kept.

    Each cell has one material, so the condensed matrix is affine too, and the energy that is condensed away is affine
    in the reciprocals.
    """

    def __init__(self, mesh, order, condense):
        plain = Solver(mesh, order, condense)
        form, self.load = plain.stiffness, plain.load.CreateVector()
        entries, inner_work = [], []
        for sigma1, sigma2 in PROBES:
            plain.energy(sigma1, sigma2)
            entries.append(form.mat.AsVector().FV().NumPy().copy())
            plain.u.data = form.inner_solve * plain.load if condense else 0 * plain.load
            inner_work.append(ng.InnerProduct(plain.load, plain.u))
        self.load.data = plain.load + form.harmonic_extension_trans * plain.load if condense else plain.load
        self.parts = np.linalg.solve(with_one(PROBES), entries)
        self.inner_work = np.linalg.solve(with_one(1 / PROBES), inner_work).tolist()
        self.matrix, self.entries = form.mat, form.mat.AsVector().FV().NumPy()
        self.inverse = form.mat.Inverse(plain.space.FreeDofs(condense), inverse="sparsecholesky")
        self.u = plain.u
        self.dofs = sum(plain.space.FreeDofs())

    def energy(self, sigma1, sigma2):
        np.dot((1.0, sigma1, sigma2), self.parts, out=self.entries)
        self.inverse.Update()
        self.inverse.Mult(self.load, self.u)
        w0, w1, w2 = self.inner_work
        return -(self.load.InnerProduct(self.u) + w0 + w1 / sigma1 + w2 / sigma2) / 2

    def part(self, index):
        """As a SciPy matrix. NGSolve may store one triangle only."""
        _, columns, starts = (np.array(array) for array in self.matrix.CSR())
        lower = sparse.tril(sparse.csr_array((self.parts[index], columns, starts), self.matrix.shape))
        return lower + sparse.triu(lower.T, 1)


class ReducedBasis:
    """Galerkin's method on the leading singular vectors, in the energy norm, of snapshots of `truth`."""

    def __init__(self, truth, snapshot_sigmas, size):
        snapshots = []
        for sigmas in snapshot_sigmas:
            energy = truth.energy(*sigmas)
            snapshots.append(truth.u.FV().NumPy() / np.sqrt(-energy))
        snapshots, parts = np.transpose(snapshots), [truth.part(index) for index in range(3)]
        values, vectors = np.linalg.eigh(snapshots.T @ (sum(parts) @ snapshots))
        basis = snapshots @ (vectors[:, -size:] / np.sqrt(values[-size:]))
        self.parts = np.array([basis.T @ (part @ basis) for part in parts])
        self.load = basis.T @ truth.load.FV().NumPy()
        self.inner_work = np.array(truth.inner_work)

    def energies(self, sigmas):
        u = np.linalg.solve(np.tensordot(with_one(sigmas), self.parts, 1), self.load)
        return -(u @ self.load + with_one(1 / sigmas) @ self.inner_work) / 2
