"""Pressure, point loads, pins, rollers, periodic boundaries, zero mean and axisymmetry, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, block, need, poisson, rotation, value

import rfem_core as rfem

SQUARE = rfem.Box((0, 1), (0, 1))
STEEL = rfem.Elasticity(200.0, 0.3, plane="stress")
INSIDE = np.array([[0.3, 0.4], [0.8, 0.65], [1.0, 1.0]])
PI = np.pi


def sector(inner, outer, angle):
    return lambda x: (
        (inner + (outer - inner) * x[:, :1]) * np.column_stack([np.cos(angle * x[:, 1]), np.sin(angle * x[:, 1])])
    )


class TestPressure:
    @pytest.mark.parametrize(
        "domain",
        [
            rfem.Box((0, 1), (0, 1), holes=[{"x": (0.4, 0.6), "y": (0.4, 0.6)}]),
            block((3, 4), simplices=True, mapped=sector(1, 2, 1.0)),
            block((3, 4), mapped=sector(1, 2, 1.0)),
            block((2, 2, 1), simplices=True, mapped=lambda x: x + 0.3 * x[:, [1, 2, 0]] ** 2),
            block((2, 2, 1), mapped=lambda x: x + 0.3 * x[:, [1, 2, 0]] * x),
        ],
    )
    def test_all_round_it_gives_an_even_stress_in_any_body(self, domain):
        d = domain.dimension
        deviation = rfem.Maximum(lambda u, x, p: ((u.stress[:d, :d] + 5 * np.eye(d)) ** 2).sum())
        terms = [rfem.Elasticity(200.0, 0.3), rfem.Pressure(5.0, on="boundary")]
        problem = rfem.Problem(domain=domain, terms=terms, zero_mean=True, outputs={"deviation": deviation})
        assert rfem.solve(problem, 5 if isinstance(domain, rfem.Box) else None).outputs["deviation"] < 1e-18

    @pytest.mark.parametrize("domain", [SQUARE, block((3, 3), simplices=True)])
    def test_forms_have_the_normal(self, domain):
        """u = x + 2 y has the flux (1, 2) . n."""
        flux = rfem.Linear(lambda v, x, p: v.value * (v.normal @ jnp.array([1.0, 2.0])), on=["xmax", "ymin", "ymax"])
        problem = rfem.Problem(
            domain=domain, terms=[rfem.Diffusion(1.0), flux], dirichlet={"xmin": lambda x, p: 2 * x[1]}
        )
        assert rfem.solve(problem, 3 if domain is SQUARE else None)(INSIDE) == pytest.approx(INSIDE @ [1, 2])

    def test_what_has_no_normal_says_so(self):
        with pytest.raises(rfem.RfemError, match="Only a form on a boundary"):
            rfem.solve(
                poisson(SQUARE).replace(terms=[rfem.Diffusion(1.0), rfem.Linear(lambda v, x, p: v.normal[0])]), 2
            )
        with pytest.raises(rfem.RfemError, match="needs Elasticity.*Neumann"):
            rfem.solve(poisson(SQUARE, "xmin").replace(terms=[rfem.Diffusion(1.0), rfem.Pressure(1.0, on="xmax")]), 2)
        grid = block((2, 1))
        cut = rfem.make_mesh(grid.points, grid.cells, boundaries={"cut": [np.flatnonzero(grid.points[:, 0] == 0.5)]})
        with pytest.raises(rfem.RfemError, match="'cut' lies inside"):
            rfem.solve(rfem.Problem(domain=cut, terms=[STEEL, rfem.Pressure(1.0, on="cut")], dirichlet={"xmin": 0.0}))


class TestRollers:
    @settings(max_examples=5)
    @given(st.floats(-3, 3), st.booleans(), st.integers(1, 3))
    def test_a_turned_block_is_stretched_evenly(self, angle, simplices, degree):
        turn = rotation(angle)
        problem = rfem.Problem(
            domain=block((2, 3), simplices, lambda x: x @ turn.T),
            terms=[STEEL],
            dirichlet={"left": {"normal": 0.0}, "bottom": {"normal": 0.0}, "right": {"normal": 0.01}},
            outputs={axis: rfem.BoundaryReaction("right", axis) for axis in "xy"},
        )
        solution = rfem.solve(problem, degree=degree)
        assert solution(INSIDE @ turn.T) @ turn == pytest.approx(INSIDE * [0.01, -0.003])
        assert list(solution.outputs.values()) == pytest.approx(2 * turn[:, 0], abs=1e-10)

    def test_on_a_box_the_normal_points_outwards(self):
        held = {"xmax": {"normal": 0.0}, "ymin": {"normal": 0.0}, "xmin": {"normal": 0.01}}
        solution = rfem.solve(rfem.Problem(domain=SQUARE, terms=[STEEL], dirichlet=held), 2)
        assert solution(INSIDE) == pytest.approx((INSIDE - [1, 0]) * [0.01, -0.003])

    def test_in_3d(self):
        turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
        held = {side: {"normal": 0.0} for side in ("left", "bottom", "back")}
        terms = [rfem.Elasticity(200.0, 0.3), rfem.Pressure(-2.0, on="right")]
        domain = block((2, 1, 2), True, lambda x: x @ turn.T)
        solution = rfem.solve(rfem.Problem(domain=domain, terms=terms, dirichlet=held), degree=2)
        assert solution(np.full(3, 0.7) @ turn.T)[0] @ turn == pytest.approx(0.7 * np.array([0.01, -0.003, -0.003]))

    def test_a_narrow_wedge_is_held_at_its_tip(self):
        points = np.array([[0, 0], [1, 0], [np.cos(0.1), np.sin(0.1)]])
        wedge = rfem.make_mesh(points, [[0, 1, 2]], boundaries={"a": [[0, 1]], "b": [[0, 2]], "rim": [[1, 2]]})
        terms = [STEEL, rfem.Pressure(-2.0, on="rim")]
        solution = rfem.solve(
            rfem.Problem(domain=wedge, terms=terms, dirichlet={"a": {"y": 0.0}, "b": {"normal": 0.0}})
        )
        assert solution.values == pytest.approx(0.007 * points)

    @pytest.mark.parametrize("left", [{"normal": 0.0}, {"y": 0.0}])
    def test_a_shallow_groove_holds_its_corner(self, left):
        grid = block((4, 2), mapped=lambda x: x + np.outer(0.3 * np.maximum(x[:, 0] - 0.5, 0), [0, 1]))
        floor = grid.boundary_faces("bottom")
        is_left = grid.points[floor, 0].mean(1) < 0.5
        groove = rfem.make_mesh(grid.points, grid.cells, boundaries={"a": floor[is_left], "b": floor[~is_left]})
        problem = rfem.Problem(
            domain=groove, terms=[STEEL, rfem.Source((1.0, -1.0))], dirichlet={"a": left, "b": {"normal": 0.0}}
        )
        solution = rfem.solve(problem, degree=2)
        assert solution([0.5, 0.0]) == pytest.approx(0, abs=1e-14) and abs(solution([0.25, 0.0])[0, 0]) > 1e-4

    @pytest.mark.parametrize("degree", [1, 3])
    def test_a_ring_slides_along_a_faceted_curve(self, degree):
        """A turn is free of strain, however unevenly the facets are spaced. Facets held one by one would lock."""
        angles = np.cumsum(np.tile([0.25, 0.45, PI / 3 - 0.7], 6))
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        edges = np.column_stack([np.arange(18), np.roll(np.arange(18), -1)])
        sides = {"hub": edges, "first half": edges[:9] + 18, "second half": edges[9:] + 18}
        ring = rfem.make_mesh(
            np.vstack([circle, 2 * circle]), np.hstack([edges, edges[:, ::-1] + 18]), boundaries=sides
        )
        held = {"hub": lambda x, p: (-x[1], x[0]), "first half": {"normal": 0.0}, "second half": {"normal": 0.0}}
        solution = rfem.solve(rfem.Problem(domain=ring, terms=[STEEL], dirichlet=held), degree=degree)
        assert solution.values == pytest.approx(ring.points[:, ::-1] * [-1, 1], abs=1e-11)

    def test_a_tube_in_a_rigid_sleeve_converges_to_lames_solution(self):
        """u = A (r - 4 / r), with a radial stress of -1 at r = 1."""
        lame, mu = 200 * 0.3 / 1.3 / 0.4, 200 / 2.6
        exact = 3 / (2 * lame + 2 * mu + 8 * mu)
        errors = []
        for count in (8, 16):
            problem = rfem.Problem(
                domain=block((4, count), False, sector(1, 2, PI / 2)),
                terms=[rfem.Elasticity(200.0, 0.3), rfem.Pressure(1.0, on="left")],
                dirichlet={("right", "bottom", "top"): {"normal": 0.0}},
            )
            errors.append(abs(rfem.solve(problem, degree=2)([1.0, 0.0])[0, 0] / exact - 1))
        assert errors[1] < min(errors[0] / 3, 5e-3)

    def test_refusals(self):
        with pytest.raises(rfem.RfemError, match="no displacement"):
            rfem.solve(poisson(SQUARE).replace(dirichlet={"xmin": {"normal": 0.0}}), 2)
        with pytest.raises(rfem.RfemError, match="nothing holds.*rigid motion"):
            domain = block((2, 2), mapped=lambda x: x @ rotation(0.4))
            rfem.solve(rfem.Problem(domain=domain, terms=[STEEL], dirichlet={"left": {"normal": 0.0}}))


class TestPoints:
    @pytest.mark.parametrize("degree", [1, 3])
    def test_a_load_on_a_string(self, degree):
        problem = poisson(rfem.Box((0, 1))).replace(terms=[rfem.Diffusion(1.0), rfem.PointLoad(2.0, at=0.3)])
        assert rfem.solve(problem, 2, degree=degree)([0.5]) == pytest.approx(0.3)
        assert rfem.adapt(problem, 4, degree=degree).energy == pytest.approx(-0.42, rel=1e-3)

    @pytest.mark.parametrize(
        ("domain", "at"),
        [(SQUARE, (0.5, 0.5)), (block((8, 8), True, centre=lambda x, y: (x == 0.5) & (y == 0.5)), "centre")],
    )
    def test_greens_function_of_a_square(self, domain, at):
        n = np.arange(1, 60, 2)
        exact = (np.sinh(n * PI * 0.125) / np.cosh(n * PI / 2) / (n * PI)).sum()
        problem = poisson(domain).replace(terms=[rfem.Diffusion(1.0), rfem.PointLoad(1.0, at=at)])
        elements = 8 if domain is SQUARE else None
        uniform, adapted = rfem.solve(problem, elements, degree=2), rfem.adapt(problem, elements, degree=2, steps=40)
        assert [uniform([0.5, 0.125]), adapted([0.5, 0.125])] == pytest.approx([exact] * 2, rel=1e-2)
        assert adapted.mesh.sizes().min() > 0.02
        with pytest.warns(rfem.RfemWarning, match=r"leaves out what lies within .* of PointLoad"):
            assert rfem.solve(problem, elements, degree=4).estimate_error() < uniform.estimate_error() / 2 < 0.075

    def beam(self, domain, left, right):
        return rfem.Problem(
            domain=domain,
            terms=[STEEL, rfem.Pressure(lambda x, p: x[0], on="ymax")],
            dirichlet={left: 0.0, right: {"y": 0.0}},
            outputs={"left": rfem.BoundaryReaction(left, "y"), "right": rfem.BoundaryReaction(right, "y")},
        )

    @pytest.mark.parametrize("kind", ["box", "names", "coordinates"])
    def test_a_beam_on_two_points(self, kind):
        corners = {"a": lambda x, y: (x == 0) & (y == 0), "b": lambda x, y: (x == 1) & (y == 0)}
        domain = rfem.Box((0, 6), (0, 1)) if kind == "box" else block((12, 3), True, lambda x: x * [6, 1], **corners)
        problem = self.beam(domain, *(("a", "b") if kind == "names" else ((0.0, 0.0), (6.0, 0.0))))
        adapted = rfem.adapt(problem, (12, 3) if kind == "box" else None, degree=2, steps=25)
        assert list(adapted.outputs.values()) == pytest.approx([6, 12])
        assert adapted.mesh.sizes().min() > 0.05
        with pytest.warns(rfem.RfemWarning, match="leaves out .* the Dirichlet data on"):
            assert adapted.estimate_error() < 0.05

    def test_a_pin_that_carries_no_force_is_no_singularity(self):
        terms = [rfem.Diffusion(1.0), rfem.Source(lambda x, p: PI**2 * jnp.cos(PI * x[0]))]
        solution = rfem.solve(rfem.Problem(domain=SQUARE, terms=terms, dirichlet={(0, 0): 1.0}), 4, degree=3)
        assert solution(INSIDE) == pytest.approx(np.cos(PI * INSIDE[:, 0]), abs=1e-3)
        assert solution.estimate_error() < 2e-3

    def test_a_curve_is_held_between_its_vertices(self):
        grid = block((2, 2, 2), True)
        line = np.flatnonzero((grid.points[:, 1] == 0) & (grid.points[:, 2] == 0.5))
        domain = rfem.make_mesh(grid.points, grid.cells, boundaries={"line": np.column_stack([line[:-1], line[1:]])})
        solution = rfem.solve(poisson(domain, "line", outputs={"out": rfem.BoundaryReaction("line")}), degree=3)
        assert solution([[0.1, 0, 0.5], [0.8, 0, 0.5]]) == pytest.approx([0, 0], abs=1e-14)
        assert solution.outputs["out"] == pytest.approx(-1)
        near = np.isin(domain.cells, line).any(1)
        moved = rfem.adapt(solution.problem, steps=5).mesh
        assert np.array_equal(moved.points[domain.cells[near]], domain.points[domain.cells[near]])

    def test_a_node_set_holds_the_edges_between_its_nodes(self, tmp_path):
        nodes = "\n".join(f"{i + 1}, {x}, {y}, {z}" for i, (x, y, z) in enumerate(block((1, 1, 1)).points))
        cell = ", ".join(map(str, block((1, 1, 1)).cells[0] + 1))
        (tmp_path / "a.inp").write_text(f"*Node\n{nodes}\n*Element, type=C3D8\n1, {cell}\n*Nset, nset=Edge\n1, 2\n")
        solution = rfem.solve(poisson(rfem.read_mesh(tmp_path / "a.inp"), "edge"), degree=3)
        assert solution([[0, 0, 0.3]]) == pytest.approx(0, abs=1e-14) and solution([[0, 0.3, 0]]) > 0.1

    def test_refusals(self):
        with pytest.raises(rfem.RfemError, match=r"PointLoad\(at=\(2, 0\)\) lies outside the domain"):
            rfem.Problem(domain=SQUARE, terms=[rfem.PointLoad(1.0, at=(2, 0))])
        with pytest.raises(rfem.RfemError, match="needs a point with 2 coordinates"):
            rfem.Problem(domain=SQUARE, terms=[rfem.PointLoad(1.0, at=(1, 0, 0))])
        with pytest.raises(rfem.RfemError, match="Unknown point 'tap'. Did you mean 'tip'"):
            rfem.Problem(domain=rfem.read_mesh(DATA / "meshes/parts/cook.msh"), terms=[rfem.PointLoad(1.0, at="tap")])
        with pytest.raises(rfem.RfemError, match=r"need a node at \(0.5, 0\).*fixed lines"):
            poisson(SQUARE, (0.5, 0))


class TestPeriodic:
    def wave(self, domain, **more):
        exact = lambda x, p: jnp.sin(2 * PI * x[0] + 1) * jnp.cos(2 * PI * x[1] + 2)  # noqa: E731
        terms = [rfem.Diffusion(1.0), rfem.Source(lambda x, p: 8 * PI**2 * exact(x, p))]
        pairs = [("xmin", "xmax"), ("ymax", "ymin")]
        return rfem.Problem(domain=domain, terms=terms, periodic=pairs, exact_solution=exact, **more)

    @pytest.mark.parametrize("kind", ["box", "triangles"])
    def test_the_rate_on_a_torus(self, kind):
        errors = []
        for n in (4, 8):
            problem = self.wave(SQUARE if kind == "box" else block((n, n), True), zero_mean=True)
            solution = rfem.solve(problem, n if kind == "box" else None, degree=3)
            errors.append(solution.relative_error)
        assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.15)
        assert solution(INSIDE) == pytest.approx(np.array(problem.exact_solution(INSIDE.T, {})), abs=3e-3)
        assert solution.estimate_error() == pytest.approx(errors[1], rel=0.05)

    @pytest.mark.parametrize("backend", ["scipy", "banded", "petsc", "mumps"])
    @pytest.mark.parametrize("cells", [1, 2, 5])
    def test_even_one_cell_can_span_the_period(self, cells, backend):
        problem = poisson(SQUARE, ("ymin", "ymax"), periodic=[("xmin", "xmax")])
        solution = rfem.solve(problem, (cells, 3), degree=2, backend=need(backend))
        assert solution(INSIDE) == pytest.approx(INSIDE[:, 1] * (1 - INSIDE[:, 1]) / 2, abs=1e-9)

    def test_a_pin_holds_its_partners_too(self):
        corner = float(self.wave(SQUARE).exact_solution(np.zeros(2), {}))
        solution = rfem.solve(self.wave(block((6, 6)), dirichlet={(0.0, 0.0): corner}), degree=3)
        assert solution([[1.0, 1.0], [0.0, 1.0]]) == pytest.approx([corner] * 2) and solution.relative_error < 0.01

    def test_partners_move_together(self):
        problem = self.wave(block((5, 5), True), zero_mean=True)
        before, after = problem.domain.points, rfem.adapt(problem, steps=15).mesh.points
        shifts = (after - before).reshape(6, 6, 2)
        assert np.abs(shifts[0]).max() > 0.01
        assert shifts[0] == pytest.approx(shifts[-1]) and shifts[:, 0] == pytest.approx(shifts[:, -1])
        before = before.copy()
        before[2, 1] += 0.01
        with pytest.raises(rfem.RfemError, match="moved mesh do not match"):
            rfem.solve(problem, mesh=before)

    def test_refusals(self):
        with pytest.raises(rfem.RfemError, match="do not match.*opposite sides"):
            poisson(SQUARE, periodic=[("xmin", "ymax")])
        skewed = block((3, 3), mapped=lambda x: np.column_stack([x[:, 0], x[:, 1] ** (1 + x[:, 0])]))
        with pytest.raises(rfem.RfemError, match=r"do not match: the node at \(0, .*Periodic Curve"):
            poisson(skewed, periodic=[("left", "right")])
        with pytest.raises(rfem.RfemError, match="list of pairs"):
            poisson(SQUARE, periodic=("xmin", "xmax"))
        for held in ({"ymin": lambda x, p: x[0]}, {"xmin": 0.0, "xmax": 1.0}, {(0, 0): 0.0, (1, 0): 1.0}):
            with pytest.raises(rfem.RfemError, match="are not periodic"):
                rfem.solve(poisson(SQUARE, periodic=[("xmin", "xmax")]).replace(dirichlet=held), 3)


class TestZeroMean:
    def heated(self, domain=SQUARE, **more):
        terms = [rfem.Diffusion(1.0), rfem.Source(lambda x, p: p["f"]), rfem.Neumann(-2.0, on="xmax")]
        return rfem.Problem(domain=domain, terms=terms, parameters={"f": rfem.Parameter(1, 3)}, zero_mean=True, **more)

    def test_the_solution_has_no_mean(self):
        solution = rfem.solve(self.heated(), 3, degree=2)
        assert solution(INSIDE) == pytest.approx(1 / 3 - INSIDE[:, 0] ** 2)

    def test_only_the_motions_that_are_free_are_taken_off(self):
        terms = [STEEL, rfem.Pressure(-2.0, on="xmax")]
        solution = rfem.solve(
            rfem.Problem(domain=SQUARE, terms=terms, dirichlet={"xmin": {"x": 0.0}}, zero_mean=True), 2
        )
        assert solution(INSIDE) == pytest.approx((INSIDE - [0, 0.5]) * [0.01, -0.003])

    def test_a_slanted_roller_bears_the_load_while_the_body_may_slide_along_it(self):
        problem = rfem.Problem(
            domain=block((4, 3), True, lambda x: x @ rotation(0.5)),
            terms=[STEEL, rfem.Pressure(2.0, on="top")],
            dirichlet={"bottom": {"normal": 0.0}},
            zero_mean=True,
            outputs={axis: rfem.BoundaryReaction("bottom", axis) for axis in "xy"},
        )
        assert list(rfem.solve(problem).outputs.values()) == pytest.approx([0, 2] @ rotation(0.5))

    def test_refusals(self):
        with pytest.raises(rfem.RfemError, match="do not balance at f = 2.01"):
            rfem.solve(self.heated(), 3, parameters={"f": 2.01})
        couple = [STEEL, rfem.Neumann((0.0, 1.0), on="xmax"), rfem.Neumann((0.0, -1.0), on="xmin")]
        with pytest.raises(rfem.RfemError, match="do not balance.*moments"):
            rfem.solve(rfem.Problem(domain=SQUARE, terms=couple, zero_mean=True), 2)
        with pytest.raises(rfem.RfemError, match="nothing else holds.*Leave it out"):
            rfem.solve(self.heated(dirichlet={"xmin": 0.0}), 2)

    @pytest.mark.slow
    def test_under_jit_loads_that_do_not_balance_give_nan(self):
        problem = self.heated()
        energies = jax.vmap(lambda f: rfem.solve(problem, 3, degree=2, parameters={"f": f}).energy)(
            np.array([2.0, 2.1])
        )
        assert energies[0] == pytest.approx(-2 / 3) and np.isnan(energies[1])


class TestAxisymmetry:
    @pytest.mark.parametrize("domain", [rfem.Box((0, 1)), SQUARE, block((3, 2), True)])
    def test_a_heated_rod(self, domain):
        """`boundary` leaves the axis out, so u = (1 - r^2) / 4."""
        exact = lambda x, p: (1 - x[0] ** 2) / 4  # noqa: E731
        outputs = {
            "heat": rfem.BoundaryReaction("boundary"),
            "mean": rfem.Mean(value),
            "volume": rfem.Integral(lambda u, x, p: 1.0),
        }
        problem = poisson(domain, axisymmetric=True, outputs=outputs).replace(dirichlet={"boundary": exact})
        solution = rfem.solve(problem, 2 if isinstance(domain, rfem.Box) else None, degree=2)
        assert list(solution.outputs.values()) == pytest.approx([-PI, 1 / 8, PI])

    @pytest.mark.parametrize("domain", [SQUARE, block((3, 2), True)])
    def test_a_spinning_shaft(self, domain):
        """In plane strain both stresses on the axis are (3 - 2 nu) / (8 (1 - nu))."""
        terms = [rfem.Elasticity(200.0, 0.3), rfem.Source(lambda x, p: (x[0], 0.0))]
        problem = rfem.Problem(domain=domain, terms=terms, dirichlet={("ymin", "ymax"): {"y": 0.0}}, axisymmetric=True)
        solution = rfem.solve(problem, 2 if domain is SQUARE else None, degree=3)
        centre = 2.4 / 5.6
        assert np.diag(solution.stress([0.0, 0.3])[0]) == pytest.approx([centre, 0.6 * centre, centre])
        assert solution.stress([1.0, 0.3])[0, 2, 2] == pytest.approx(centre - 1.6 / 5.6)

    def test_a_ring_load_is_the_total(self):
        terms = [rfem.Diffusion(1.0), rfem.PointLoad(3.0, at=(0.5, 0.5))]
        problem = poisson(SQUARE, "xmax", axisymmetric=True, outputs={"heat": rfem.BoundaryReaction("xmax")})
        assert rfem.solve(problem.replace(terms=terms), 3).outputs["heat"] == pytest.approx(-3)

    def test_refusals(self):
        for problem, message in [
            (poisson(rfem.Box((-1, 1), (0, 1))), "reaches x = -1"),
            (poisson(SQUARE, "xmin"), "'xmin' is the axis"),
            (poisson(rfem.Box((0, 1), (0, 1), (0, 1))), "on its section"),
            (poisson(SQUARE).replace(terms=[STEEL]), "not in plane stress"),
        ]:
            with pytest.raises(rfem.RfemError, match=message):
                rfem.solve(problem.replace(axisymmetric=True), 2)

    def test_a_file_of_axisymmetric_cells_is_not_solved_as_plane_in_silence(self, tmp_path):
        text = (DATA / "meshes/other-formats/plane_strain.inp").read_text()
        (tmp_path / "a.inp").write_text(text.replace("CPE4", "CAX4"))
        problem = poisson(rfem.read_mesh(tmp_path / "a.inp"), "xmax")
        with pytest.warns(rfem.RfemWarning, match="axisymmetric elements.*axisymmetric=True"):
            rfem.solve(problem)
        rfem.solve(problem.replace(axisymmetric=True))
