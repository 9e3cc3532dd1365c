"""Terms, assemblers and mesh maps written with public names, and the conformance suite that checks them."""

import ast
import runpy
import types

import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from support import ROOT, mesh, poisson, skfem_energy, to_skfem

import rfem_core as rfem
from rfem_core import extend, testing

PLUGIN = ROOT / "docs" / "examples" / "plugin" / "rfem_fibres.py"
example = types.SimpleNamespace(**runpy.run_path(str(PLUGIN)))
SLOW = pytest.mark.slow


def test_the_example_imports_public_names_only():
    modules = set()
    for node in ast.walk(ast.parse(PLUGIN.read_text())):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            modules |= {f"{node.module}.{alias.name}" for alias in node.names}
    assert {name for name in modules if name.startswith("rfem")} == {"rfem_core", "rfem_core.extend"}


@pytest.mark.parametrize("with_own_assembler", [False, True])
def test_the_fibres_agree_with_scikit_fem(own_registry, with_own_assembler):
    if with_own_assembler:
        rfem.register(example.LinearTriangles, replace=True)
    basis = skfem.Basis(to_skfem(example.sheet.domain), skfem.ElementTriP1())
    e = np.array([np.cos(0.7), np.sin(0.7)])[:, None, None]
    form = skfem.BilinearForm(lambda u, v, w: (u.grad * v.grad).sum(0) + 20 * (e * u.grad).sum(0) * (e * v.grad).sum(0))
    load = skfem.LinearForm(lambda v, w: v).assemble(basis)
    expected = skfem_energy(basis, form.assemble(basis), load, basis.get_dofs())
    assert rfem.solve(example.sheet, parameters={"angle": 0.7}).energy == pytest.approx(expected, rel=1e-11)


@SLOW
@pytest.mark.parametrize("goal", [None, "mean"])
def test_a_mesh_is_refined_for_an_assembler_with_its_own_energy(own_registry, goal):
    problem = example.sheet.replace(outputs={"mean": rfem.Integral(lambda u, x, p: u.value)})
    fine = rfem.adapt(problem, tolerance=5e-3)
    rfem.register(example.LinearTriangles, replace=True)
    solution = rfem.adapt(problem.replace(), tolerance=5e-2, goal=goal, degree=1)
    assert solution.mesh.cell_count > problem.domain.cell_count
    # The load is 1, so the mean is -2 J, and its relative error is the square of that in the energy norm.
    assert 0 < 1 - solution.energy / fine.energy < (5e-2 if goal else 5e-2**2)


@SLOW
def test_an_assembler_conforms_where_its_solution_is_exact_on_every_mesh():
    terms = [rfem.Diffusion(2.0), rfem.Source(1.0)]
    testing.check_assembler("tensor", rfem.Problem(domain=rfem.Box((0, 1)), terms=terms, dirichlet={"boundary": 0.0}))


def test_a_mesh_map_without_a_size_or_a_mesh_is_named():
    class Unsized(rfem.MeshMap):
        name = "unsized"
        supports = classmethod(lambda cls, problem: True)

        def mesh(self, variables):
            return self.initial.positions

    class Sized(Unsized):
        size = 1

    with pytest.raises(rfem.RfemError, match="'unsized' has no `size`"):
        rfem.adapt(example.sheet, mesh_map=Unsized)
    with pytest.raises(rfem.RfemError, match="'unsized' gave no Mesh"):
        rfem.adapt(example.sheet, mesh_map=Sized)


def test_the_requirements_of_a_term_are_checked():
    with pytest.raises(rfem.RfemError, match="Fibres fails.*must not be negative"):
        rfem.solve(example.sheet.replace(terms=[rfem.Diffusion(1.0), example.Fibres(-0.1, 0.0)]))


@SLOW
def test_the_example_conforms():
    testing.check_term(example.fibres, example.sheet)
    testing.check_assembler(example.LinearTriangles, example.sheet)
    testing.check_mesh_map(example.Waves, example.sheet)


@SLOW
@pytest.mark.parametrize(("name", "make"), [("tensor", lambda: "bracket"), ("unstructured", lambda: example.sheet)])
def test_the_built_in_assemblers_conform(name, make):
    testing.check_assembler(name, make())


@SLOW
def test_a_built_in_term_conforms():
    testing.check_term(rfem.get_problem("bracket").terms[0], "bracket")


def test_an_assembler_whose_system_is_not_that_of_its_energy_fails():
    class Stiff(example.LinearTriangles):
        def system(self, *arguments):
            system = super().system(*arguments)
            return system._replace(values=1.01 * system.values)

    with pytest.raises(AssertionError, match="does not minimise"):
        testing.check_assembler(Stiff, example.sheet)


@SLOW
def test_an_assembler_that_is_wrong_in_both_fails():
    class Doubled(example.LinearTriangles):
        def _elements(self, *arguments):
            matrices, loads = super()._elements(*arguments)
            return 2 * matrices, loads

    with pytest.raises(AssertionError, match="stored energy of a linear function"):
        testing.check_assembler(Doubled, example.sheet)


@SLOW
def test_an_assembler_that_ignores_the_lift_fails():
    class Plain(rfem.Assembler.registered("unstructured")):
        def energy(self, mesh, p, u, rule, lifted):
            return super().energy(mesh, p, u, rule, False)

    problem = poisson(example.square(2)).replace(dirichlet={"boundary": lambda x, p: jnp.sin(5 * x[0])})
    with pytest.raises(AssertionError, match="ignores `lifted`"):
        testing.check_assembler(Plain, problem)


class Leaking(example.Waves):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.projectors = np.broadcast_to(np.eye(2), self.projectors.shape)


def test_a_mesh_map_that_changes_the_domain_is_found_out():
    problem = poisson(example.square(3))
    with pytest.raises(AssertionError, match="changes the domain"):
        testing.check_mesh_map(Leaking, problem)
    with pytest.warns(rfem.RfemWarning) as caught:
        rfem.adapt(problem, mesh_map=Leaking, min_quality=0.85)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "changes the domain" in messages and "below `min_quality`" in messages


def test_a_term_with_a_misspelt_method_is_refused():
    kind = type("Own", (extend.Term,), {"block": lambda self, x, p, m: {(0, 0): 1.0}})
    with pytest.raises(rfem.RfemError, match="Own adds nothing"):
        rfem.solve(example.sheet.replace(terms=[rfem.Diffusion(1.0), kind()]))


def with_blocks(blocks, coercive=False):
    kind = type("Own", (extend.Term,), {"blocks": lambda self, x, p, m: blocks, "coercive": coercive})
    return poisson(rfem.Box((0, 1), (0, 1))).replace(terms=[kind(), rfem.Diffusion(1.0), rfem.Source(1.0)])


@pytest.mark.parametrize(("blocks", "message"), [({(0, 0): -1.0}, "blocks are negative"), ({(1, 2): 0.1}, "symmetry")])
def test_a_term_that_is_not_as_coercive_as_it_says_fails(blocks, message):
    problem = with_blocks(blocks, coercive=True)
    with pytest.raises(AssertionError, match=message):
        testing.check_term(problem.terms[0], problem)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ({(0, 1): 1.0}, "not symmetric"),
        ({(0, 0): -30.0}, "not coercive"),
        ({(1, 3): 1.0}, r"keys from \(0, 0\) to \(2, 2\)"),
        (None, "must return a dict"),
        ({(1, 1): jnp.ones(3)}, r"Block \(1, 1\) of Own gives shape \(3,\)"),
    ],
)
def test_a_faulty_term_is_refused(blocks, message):
    with pytest.raises(rfem.RfemError, match=message):
        rfem.solve(with_blocks(blocks), 4)


@pytest.mark.parametrize("make", [lambda: mesh("lshape"), lambda: rfem.solve("lshape", 6).mesh])
def test_the_faces_of_the_boundary_enclose_the_cells(make):
    domain = make()
    start, end = domain.points[extend.faces_on(domain, "boundary")].transpose(1, 2, 0)
    assert (start[0] * end[1] - start[1] * end[0]).sum() / 2 == pytest.approx(0.75)
    assert extend.cells_in(domain, None).tolist() == [True] * len(domain.cells)


class Power(rfem.MeshMap):
    """The least that a map can be: it has no `variables`."""

    name = "power"
    default_for = ("adapt", "train")

    @classmethod
    def supports(cls, problem):
        return problem.name == "rod"

    def __init__(self, problem, initial, min_quality):
        super().__init__(problem, initial, min_quality)
        self.size = 1

    def mesh(self, variables):
        x = self.initial.axes[0]
        return self.initial.moved([jnp.append(0.0, x[1:] ** jnp.exp(jnp.tanh(variables[0])))])


def rod():
    terms = [rfem.Diffusion(1.0), rfem.Source(lambda x, p: jnp.exp(-p["a"] * x[0]))]
    return poisson(rfem.Box((0, 1)), name="rod").replace(terms=terms, parameters={"a": rfem.Parameter(5, 20)})


def test_a_registered_map_is_the_default_that_it_says_and_serves_a_tolerance(own_registry):
    rfem.register(Power)
    nodes = rfem.adapt(rod(), tolerance=0.02, degree=2).mesh.axes[0]
    powers = np.log(nodes[1:-1]) / np.log(np.linspace(0, 1, len(nodes))[1:-1])
    assert powers == pytest.approx(powers[0]) and powers[0] > 1.2


@pytest.mark.slow
def test_a_map_that_is_passed_as_a_class_resumes(tmp_path):
    options = {"steps": 4, "samples": 8, "mesh_map": Power, "checkpoint": tmp_path / "run.ckpt"}
    first, again = (rfem.train(problem, 4, resume=resume, **options) for problem in [rod()] for resume in (False, True))
    assert np.array_equal(first.mesh().points, again.mesh().points)


def test_an_assembler_with_its_own_system_is_not_handed_what_it_would_leave_out(own_registry):
    class Own(rfem.Assembler.registered("tensor")):
        name = "own"

        def system(self, mesh, p, rule, lifted):
            return super().system(mesh, p, rule, lifted)

    rfem.register(Own)
    outputs = {"out": rfem.BoundaryReaction("ymin"), "mean": rfem.Mean(lambda u, x, p: u.value)}
    problem = poisson(rfem.Box((0, 1), (0, 1)), "ymin", outputs=outputs)
    assert list(rfem.solve(problem, 2, degree=2).outputs.values()) == pytest.approx([-1, 1 / 3])
    with pytest.raises(rfem.RfemError, match="'own' has its own `system`.*periodic boundaries"):
        rfem.solve(problem.replace(periodic=[("xmin", "xmax")]), 2)
