"""What a skilled user of NGSolve would write for a shape that changes.

One graded, curved mesh is deformed for each case, by fields that are found once. Inner unknowns are condensed, the
ordering is kept, the load is assembled once, and a peak is read at the one point where it is known to lie.
"""

import itertools

import netgen.occ as occ
import ngsolve as ng
import numpy as np
from netgen import meshing

ng.SetNumThreads(1)
ng.ngsglobals.msg_level = 0

CHIP_RADIUS = 0.05
# Enough for the errors that are asked for. The references are curved to their own order.
HIGHEST_CURVE, REFERENCE_ORDER = 4, 8


def curve_order(order):
    return order if order == REFERENCE_ORDER else min(order + 1, HIGHEST_CURVE)


def generated(shape, order, maxh, grading, quads):
    mesh = ng.Mesh(occ.OCCGeometry(shape, dim=2).GenerateMesh(maxh=maxh, grading=grading, quad_dominated=quads))
    mesh.Curve(curve_order(order))
    return mesh


def converted(part, regions, boundaries):
    """The straight cells of one of rfem's meshes."""
    mesh = meshing.Mesh(dim=2)
    mesh.AddPoints(np.pad(part.points, ((0, 0), (0, 1))))
    for name in regions:
        cells = part.cells[part.region_cells(name)].astype(np.int32)
        is_triangle = cells[:, -1] == cells[:, -2]
        region = mesh.AddRegion(name, 2)
        for block in (cells[is_triangle, :3], cells[~is_triangle]):
            mesh.AddElements(2, region, np.ascontiguousarray(block))
    for name in boundaries:
        faces = np.unique(np.sort(part.boundary_faces(name), 1), axis=0)
        mesh.AddElements(1, mesh.AddRegion(name, 1), faces.astype(np.int32))
    return ng.Mesh(mesh)


def coefficients(space, field, **where):
    function = ng.GridFunction(space)
    function.Set(field, dual=True, **where)
    return function.vec.FV().NumPy().copy()


def linear(space, field):
    """The coefficients of a field's interpolant at the vertices."""
    function = ng.GridFunction(ng.VectorH1(space.mesh, order=1))
    function.Set(field, dual=True)
    return coefficients(space, function)


def node_offsets(space, boundary, centre, radius):
    """What takes the straight edges of a boundary to a circle."""
    spoke = ng.CF((ng.x - centre[0], ng.y - centre[1]))
    return coefficients(space, spoke * (radius / ng.Norm(spoke) - 1), definedon=space.mesh.Boundaries(boundary))


class Deformed:
    """The displacement is `fields[0]`, plus each other field times its parameter's change from `meshed_at`."""

    def __init__(self, space, integrand, load, motions, fields, meshed_at):
        self.fields, self.meshed_at = np.array(fields), np.array(meshed_at)
        self.deformation = ng.GridFunction(motions)
        self.displacements = self.deformation.vec.FV().NumPy()
        self.displacements[:] = fields[0]
        space.mesh.SetDeformation(self.deformation)
        self.load = ng.LinearForm(load).Assemble().vec  # it acts where the cells keep their shape
        self.form = ng.BilinearForm(integrand, symmetric=True, condense=True).Assemble()
        self.inverse = self.form.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
        self.u, self.rhs = ng.GridFunction(space), self.load.CreateVector()
        self.dofs = sum(space.FreeDofs())

    def outputs(self, cases):
        results = np.empty(len(cases))
        for i, weights in enumerate(np.column_stack([np.ones(len(cases)), cases - self.meshed_at])):
            np.dot(weights, self.fields, out=self.displacements)
            self.form.Assemble()
            self.inverse.Update()
            results[i] = self.output()
        return results


class Hole(Deformed):
    # The largest cell, that at the peak, the grading, and whether to prefer quadrilaterals.
    SETTINGS = list(itertools.product((5, 2), (1.6, 0.8, 0.4, 0.2, 0.1), (0.9, 0.5), (False, True)))
    FINE = (1, 0.15, 0.3, False)
    BOUNDARIES = ("hole", "left", "bottom", "right")

    def __init__(self, order, setting):
        is_generated = isinstance(setting, tuple)
        mesh = self.mesh(order, *setting) if is_generated else converted(setting, ["plate"], self.BOUNDARIES)
        motions = ng.VectorH1(mesh, order=curve_order(order))
        x = ng.CF((ng.x, ng.y))
        if is_generated:
            r = ng.Norm(x)
            outwards = coefficients(motions, ng.IfPos(5 - r, (5 - r) / 4, 0) * x / r)
            fields = [0 * outwards, outwards]
        else:  # each spoke of the blocks keeps its outer end
            r, edge = ng.Norm(x), 5 * ng.Norm(x) / ng.IfPos(ng.x - ng.y, ng.x, ng.y)
            bent = node_offsets(motions, "hole", (0, 0), 1)
            fields = [bent, bent + linear(motions, (edge - r) / (edge - 1) * x / r)]
        space = ng.VectorH1(mesh, order=order, dirichletx="left", dirichlety="bottom")
        u, v = space.TnT()
        shear, bulk = 1 / 1.3, 0.3 / 0.91
        density = shear * ng.InnerProduct(ng.Sym(ng.grad(u)), ng.Sym(ng.grad(v))) + bulk * ng.div(u) * ng.div(v)
        self.point = mesh(0, 1 + 1e-7)
        super().__init__(space, density.Compile() * ng.dx, v[0] * ng.ds("right"), motions, fields, [1.0])
        self.stress = shear * ng.grad(self.u)[0, 0] + bulk * ng.div(self.u)

    @staticmethod
    def mesh(order, maxh, near, grading, quads):
        plate = occ.Rectangle(5, 5).Face()
        plate.edges.Min(occ.X).name, plate.edges.Min(occ.Y).name = "left", "bottom"
        plate.edges.Max(occ.X).name = "right"
        plate = plate - occ.Circle((0, 0), 1).Face()
        plate.edges.Nearest((0.7, 0.7, 0)).maxh = min(2 * near, 1.6)
        plate.vertices.Nearest((0, 1, 0)).maxh = near
        return generated(plate, order, maxh, grading, quads)

    def output(self):
        u = self.u.vec
        self.inverse.Mult(self.load, u)
        u.data += self.form.harmonic_extension * u
        return self.stress(self.point)


class Chip(Deformed):
    SETTINGS = list(itertools.product((1, 0.4), (0.11, 0.06), (0.9, 0.7, 0.5), (False, True)))
    FINE = (0.1, 0.02, 0.3, False)

    def __init__(self, order, setting):
        is_generated = isinstance(setting, tuple)
        mesh = self.mesh(order, *setting) if is_generated else converted(setting, ["board", "chip"], ["edge", "rim"])
        motions = ng.VectorH1(mesh, order=1 if is_generated else curve_order(order))
        tents = [(half - ng.Norm(x - half)) / (half - 1.2 * CHIP_RADIUS) for x, half in ((ng.x, 1), (ng.y, 0.5))]
        along_x, along_y = (ng.IfPos(tent - 1, 1, tent) for tent in tents)
        fields = [linear(motions, ng.CF((along_x, 0))), linear(motions, ng.CF((0, along_y)))]
        bent = 0 * fields[0] if is_generated else node_offsets(motions, "rim", (1, 0.5), CHIP_RADIUS)
        space = ng.H1(mesh, order=order, dirichlet="edge")
        u, v = space.TnT()
        integrand = mesh.MaterialCF({"chip": 10}, default=1) * ng.grad(u) * ng.grad(v) * ng.dx
        load = v / (np.pi * CHIP_RADIUS**2) * ng.dx("chip", bonus_intorder=4)
        super().__init__(space, integrand, load, motions, [bent, *fields], [1.0, 0.5])
        # The chip only slides, so that its inner unknowns pass on the same load in all cases, and do the same work.
        self.rhs.data = self.load + self.form.harmonic_extension_trans * self.load
        self.inner_work = self.load.InnerProduct((self.form.inner_solve * self.load).Evaluate())

    @staticmethod
    def mesh(order, maxh, near, grading, quads):
        board, chip = occ.Rectangle(2, 1).Face(), occ.Circle((1, 0.5), CHIP_RADIUS).Face()
        board.edges.name, chip.faces.name, chip.edges.maxh = "edge", "chip", near
        return generated(occ.Glue([board - chip, chip]), order, maxh, grading, quads)

    def output(self):
        """The mean temperature of the chip, which is the work of its unit load."""
        self.inverse.Mult(self.rhs, self.u.vec)
        return self.rhs.InnerProduct(self.u.vec) + self.inner_work


class Chip6(Chip):
    """The chip of `parts.chip_6`. Its cases are rows of x, y, size, and the three coefficients."""

    def __init__(self, order, setting):
        is_generated = isinstance(setting, tuple)
        mesh = self.mesh(order, *setting) if is_generated else converted(setting, ["board", "chip"], ["edge", "rim"])
        motions, near = ng.VectorH1(mesh, order=curve_order(order)), 1.2 * CHIP_RADIUS
        tents = [(half - ng.Norm(x - half)) / (half - near) for x, half in ((ng.x, 1), (ng.y, 0.5))]
        along_x, along_y = (ng.IfPos(tent - 1, 1, tent) for tent in tents)
        spoke = ng.CF((ng.x - 1, ng.y - 0.5))
        outwards = spoke * along_x * along_y * ng.IfPos(ng.Norm(spoke) - near, near / ng.Norm(spoke), 1)
        slides = [linear(motions, ng.CF((along_x, 0))), linear(motions, ng.CF((0, along_y)))]
        bent = 0 * slides[0] if is_generated else node_offsets(motions, "rim", (1, 0.5), CHIP_RADIUS)
        growth = coefficients(motions, outwards) if is_generated else bent + linear(motions, outwards)
        space = ng.H1(mesh, order=order, dirichlet="edge")
        (u, v), self.numbers = space.TnT(), [ng.Parameter(1.0) for _ in range(3)]
        chip, board, loss = self.numbers
        k_x, k_y = (mesh.MaterialCF({"chip": chip}, default=other) for other in (board, 1))
        density = k_x * ng.grad(u)[0] * ng.grad(v)[0] + k_y * ng.grad(u)[1] * ng.grad(v)[1] + loss * u * v
        load = v / (np.pi * CHIP_RADIUS**2) * ng.dx("chip", bonus_intorder=4)
        Deformed.__init__(self, space, density.Compile() * ng.dx, load, motions, [bent, *slides, growth], [1, 0.5, 1])

    def outputs(self, cases):
        results = np.empty(len(cases))
        for i, case in enumerate(cases):
            for number, value in zip(self.numbers, case[3:]):
                number.Set(value)
            [results[i]] = super().outputs(case[None, :3])
        return results

    def output(self):
        self.rhs.data = self.load + self.form.harmonic_extension_trans * self.load
        self.inner_work = self.load.InnerProduct((self.form.inner_solve * self.load).Evaluate())
        return super().output()


class Shaft:
    """The stepped shaft, which is meshed anew for each radius of its fillet."""

    def __init__(self, order, cell_over_radius):
        self.order, self.cell_over_radius = order, cell_over_radius

    def outputs(self, cases):
        return np.array([self.peak(radius) for [radius] in cases])

    def peak(self, r):
        plane = occ.WorkPlane().MoveTo(0, -40).Line(15, name="base").Rotate(90).Line(40).Rotate(90).Line(5 - r)
        face = plane.Arc(r, -90).Line(40 - r).Rotate(90).Line(10, name="top").Close("axis").Face()
        face.edges.Nearest((10 + 0.3 * r, 0.3 * r, 0)).maxh = self.cell_over_radius * r
        mesh = generated(face, self.order, 15, 0.5, False)
        space = ng.VectorH1(mesh, order=self.order, dirichletx="axis", dirichlety="base")
        (u, v), shear, bulk = space.TnT(), 1 / 1.3, 0.3 / 1.3 / 0.4

        def strain(w):
            g = ng.grad(w)
            return ng.CF((g[0, 0], g[1, 1], w[0] / ng.x, (g[0, 1] + g[1, 0]) / 2**0.5))

        e, f, trace = strain(u), strain(v), ng.CF((1, 1, 1, 0))
        density = (shear * e * f + bulk * (e * trace) * (f * trace)) * ng.x
        form, solution = ng.BilinearForm(density.Compile() * ng.dx, symmetric=True).Assemble(), ng.GridFunction(space)
        load = ng.LinearForm(v[1] * ng.x * ng.ds("top")).Assemble()
        solution.vec.data = form.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky") * load.vec
        deviator, angles = strain(solution) - strain(solution) * trace / 3 * trace, np.linspace(0.02, 0.7, 35)
        points = mesh(10 + r - 1.0001 * r * np.cos(angles), r - 1.0001 * r * np.sin(angles))
        return (1.5**0.5 * shear * ng.Norm(deviator))(points).max()
