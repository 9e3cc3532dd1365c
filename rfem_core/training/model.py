"""A trained network, and what it is used for."""

from __future__ import annotations

import html
import os
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.assembly.quadrature import Rule
from rfem_core.files.archive import read_archive, write_archive
from rfem_core.files.atomic import check_writable
from rfem_core.mesh.base import Mesh
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.problem.parameters import parameter_vector
from rfem_core.problem.problem import Problem
from rfem_core.ritz.devices import is_writer
from rfem_core.ritz.discretisation import Discretisation, shape_of
from rfem_core.ritz.solution import Solution
from rfem_core.ritz.solve import solve
from rfem_core.solver.backend import Backend
from rfem_core.training.evaluation import Evaluation, evaluate
from rfem_core.training.network import Layers, inputs, outputs
from rfem_core.training.sampling import Samples
from rfem_core.training.storage import contents, parts_of, unpacking
from rfem_core.training.sweep import Sweep, solve_many
from rfem_core.util.arrays import Array, is_traced, to_host
from rfem_core.util.errors import RfemError, unknown

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _predict(mesh_map: MeshMap, layers: Layers, values: Array) -> Mesh:
    return mesh_map.mesh(outputs(layers, inputs(mesh_map.problem, values)))


class Model:
    """Maps parameters to a mesh. `train` and `load` make one.

    - `problem`, `degree`, `elements`: what it was trained for.
    - `history`: arrays `step`, `train` and `test`, the mean balanced energy on a fixed part of each set.
    - `settings`: the seed, the number of steps and the other settings of its training.
    """

    def __init__(
        self,
        d: Discretisation,
        mesh_map: MeshMap,
        layers: Layers,
        rule: Rule,
        samples: Samples,
        settings: dict[str, Any],
        history: dict[str, Array],
        errors: dict[str, Any] | None = None,
    ) -> None:
        self.problem, self.degree, self.elements = d.problem, d.degree, shape_of(d.initial)
        self.settings, self.history = settings, history
        self._d, self._map, self._layers, self._rule, self._samples = d, mesh_map, layers, rule, samples
        self._evaluation = None if errors is None else Evaluation(errors)
        self._predict = d.kept(("predict", mesh_map), lambda: jax.jit(partial(_predict, mesh_map)))
        self._predict_many = d.kept(("predict many", mesh_map), lambda: jax.jit(jax.vmap(self._predict, (None, 0))))

    def _description(self) -> dict[str, Any]:
        elements = None if self.elements is None else list(self.elements)
        return {
            "elements": elements,
            "degree": self.degree,
            "mesh_map": self._map.name,
            "min_quality": self._map.min_quality,
        }

    def _mesh(self, values: Float[Array, " p"]) -> Mesh:
        mesh = self._predict(self._layers, values)
        return mesh if is_traced(mesh) else to_host(mesh)

    def _meshes(self, values: Float[Array, "batch p"]) -> Mesh:
        return self._predict_many(self._layers, values)

    @property
    def samples(self) -> dict[str, dict[str, Array]]:
        """The parameter values of the `"train"` and the `"test"` set, each as `solve_many` takes them."""
        return {
            name: dict(zip(self.problem.parameters, part.T.copy())) for name, part in self._samples._asdict().items()
        }

    def mesh(self, parameters: Mapping[str, Any] | None = None) -> Mesh:
        """The predicted mesh. It is valid for any parameter values, though only good near the trained range."""
        return self._mesh(parameter_vector(self.problem.parameters, parameters))

    def solve(self, parameters: Mapping[str, Any] | None = None) -> Solution:
        """The finite element solution on the predicted mesh."""
        backend = self._d.backend or "auto"
        return solve(
            self.problem, parameters=parameters, mesh=self.mesh(parameters), degree=self.degree, backend=backend
        )

    def solve_many(
        self,
        parameters: Mapping[str, Any],
        *,
        points: Float[Array, "k d"] | None = None,
        estimate: bool = False,
        progress: bool | None = None,
    ) -> Sweep:
        """Solve for arrays of parameter values, in compiled batches. Single numbers and defaults apply to all rows.

        The result has one row for each case in `parameters`, `energy`, `outside` (whether it is outside the
        trained range), `values` (at `points`) and `error_estimate` (with `estimate`). A case that cannot be
        solved does not stop the others: it gives NaN, a warning, and its reason in `failures`.
        """
        return solve_many(self, parameters, points, estimate, progress)

    def evaluate(self) -> Evaluation:
        """The relative errors on the initial and the predicted meshes, as a dict that prints as a table.

        `result["test"]["adapted"]["mean"]` is one entry; likewise `"train"`, `"uniform"` and `"max"`. Without an
        exact energy they are estimates, on as many samples as is affordable, and `result["estimated"]` is true.
        """
        if self._evaluation is None:
            self._evaluation = evaluate(self)
        return self._evaluation

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its settings and errors, to one file. The write is atomic."""
        if is_writer():
            check_writable(path)
        if not self.settings.get("interrupted"):
            with suppress(RfemError):  # a model without its errors is better than none
                self.evaluate()
        if is_writer():
            write_archive(path, *contents(self))

    def plot_history(self, ax: Axes | None = None) -> Axes:
        """Draw the balanced energy against the training step."""
        from rfem_core.plots.curves import draw_history

        return draw_history(self.history, ax)

    def plot_meshes(
        self, parameter: str, ax: Axes | None = None, *, axis: str = "x", parameters: Mapping[str, Any] | None = None
    ) -> Axes:
        """Draw how the nodes move as one parameter crosses its range: along `axis` for a box, else as paths."""
        from rfem_core.plots.curves import draw_mesh_family

        if parameter not in self.problem.parameters:
            raise unknown("parameter", parameter, self.problem.parameters)
        if axis not in list("xyz"[: self.problem.dimension]):
            raise unknown("axis", axis, "xyz"[: self.problem.dimension])
        varied = self.problem.parameters[parameter]
        values = varied._at(np.linspace(0, 1, 101))
        meshes = [self.mesh({**(parameters or {}), parameter: value}) for value in values]
        return draw_mesh_family(parameter, values, varied.scale, meshes, axis, ax)

    def __repr__(self) -> str:
        size = "its own mesh" if self.elements is None else " x ".join(map(str, self.elements)) + " cells"
        head = f"Model({self.problem.name!r}, {size}, degree {self.degree}, {self.settings['steps_done']} steps)"
        return head if self._evaluation is None else f"{head}\n{self._evaluation!r}"

    def _repr_html_(self) -> str:
        table = "" if self._evaluation is None else self._evaluation._repr_html_()
        return f"<code>{html.escape(repr(self).splitlines()[0])}</code>{table}"


def load(
    path: str | os.PathLike[str], problem: Problem | str | None = None, *, backend: str | Backend = "auto"
) -> Model:
    """Open a saved model or a checkpoint. No code is run from it, so pass `problem` unless that is registered."""
    header, arrays = read_archive(path)
    with unpacking(path):
        return Model(*parts_of(path, header, arrays, problem, backend))
