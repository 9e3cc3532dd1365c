"""Networks, sweeps and saved models for shapes."""

import signal

import jax.numpy as jnp
import numpy as np
import pytest
from support import block

import rfem_core as rfem
from rfem_core.training.trainer import Trainer

pytestmark = pytest.mark.slow


def polar(x, p):
    return x[0] * jnp.array([jnp.cos(x[1]), jnp.sin(x[1])])


def sector(shape=polar):
    """The heat flow is 1 / log(outer)."""
    return rfem.Problem(
        domain=rfem.Box(x=(1, "outer"), y=(0, 1)),
        parameters={"outer": rfem.Parameter(2.0, 20.0)},
        shape=shape,
        terms=[rfem.Diffusion(1.0)],
        dirichlet={"xmin": 1.0, "xmax": 0.0},
        outputs={"flow": rfem.BoundaryReaction("xmin")},
    )


def test_a_network_on_a_mapped_box_sweeps_and_is_saved(tmp_path):
    model = rfem.train(sector(), (6, 1), steps=60, samples=16)
    outer = np.array([2.0, 0.5, 11.0, 20.0])
    with pytest.warns(rfem.RfemWarning, match="inside out"):
        sweep = model.solve_many({"outer": outer})
    errors = np.abs(sweep.outputs["flow"] * np.log(outer) - 1)
    plain = abs(rfem.solve(sector(), (6, 1), parameters={"outer": 20.0}).outputs["flow"] * np.log(20) - 1)
    assert list(sweep.failures) == [1] and np.isnan(errors[1])
    assert np.nanmax(errors) < plain / 2
    assert sweep.outputs["flow"][2] == pytest.approx(model.solve({"outer": 11.0}).outputs["flow"], rel=1e-5)

    model.settings["interrupted"] = True  # spares the evaluation
    model.save(path := tmp_path / "sector.rfem")
    assert np.array_equal(rfem.load(path, sector()).mesh().points, model.mesh().points)
    with pytest.raises(rfem.RfemError, match="shape"):
        rfem.load(path, sector(lambda x, p: 1.01 * polar(x, p)))


def test_the_nodes_of_an_interval_follow_its_line():
    """For -u'' = 1 the best cells are even, and the squared error is that of n equal ones: 1 / n^2."""
    bar = rfem.Problem(
        domain=rfem.Box(x=(0, "length")),
        parameters={"length": rfem.Parameter(1.0, 3.0)},
        terms=[rfem.Diffusion(1.0), rfem.Source(1.0)],
        dirichlet={"boundary": 0.0},
    )
    lengths = np.array([1.0, 2.5])
    with pytest.warns(rfem.RfemWarning, match="gained nothing"):
        energies = rfem.train(bar, 5, steps=50, samples=8).solve_many({"length": lengths}).energy
    assert energies == pytest.approx(-(lengths**3) / 24 * (1 - 1 / 25), rel=1e-4)


def test_a_run_on_a_refined_mesh_resumes(tmp_path, monkeypatch):
    plate = rfem.Problem(
        domain=block((2, 2), True),
        parameters={"height": rfem.Parameter(0.7, 1.5)},
        shape={"top": lambda x, p: jnp.array([x[0], p["height"]])},
        terms=[rfem.Diffusion(1.0), rfem.Source(1.0)],
        dirichlet={"boundary": 0.0},
    )
    options = {"tolerance": 0.05, "degree": 2, "steps": 40, "samples": 8, "checkpoint": tmp_path / "run.ckpt"}
    advance = Trainer.advance

    def interrupted(self, progress):
        if progress.step > 10:
            signal.raise_signal(signal.SIGINT)
        return advance(self, progress)

    with monkeypatch.context() as patch, pytest.warns(rfem.RfemWarning, match="interrupted"):
        patch.setattr(Trainer, "advance", interrupted)
        rfem.train(plate, **options)
    model = rfem.train(plate, **options, resume=True)
    assert model.settings["steps_done"] == 40 and len(model.mesh().cells) > len(plate.domain.cells)
    for height in (0.7, 1.5):
        odd = np.arange(1, 200, 2)
        exact = -height / 24 + (8 * np.tanh(np.pi * odd * height / 2) / (np.pi * odd) ** 5).sum()
        solution = rfem.load(options["checkpoint"], plate).solve({"height": height})
        assert 0 < 1 - solution.energy / exact < 0.05**2
