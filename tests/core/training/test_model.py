import io
import json
import os
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize
from support import DATA, layer_model, mesh, poisson

import rfem_core as rfem
from rfem_core.problem.parameters import as_table
from rfem_core.studies.sampling import draw_samples
from rfem_core.training.trainer import Trainer

LAYER = rfem.get_problem("boundary-layer")


def test_the_seed_decides_the_result():
    same, other = (rfem.train("boundary-layer", 12, steps=300, seed=seed).mesh().axes[0] for seed in (1, 2))
    assert np.array_equal(same, layer_model().mesh().axes[0]) and not np.array_equal(same, other)


def test_grids_keep_their_corners_in_training_and_many_parameters_get_sobol_points():
    train, test = map(as_table, draw_samples(rfem.get_problem("lshape").parameters, None, np.random.default_rng(0)))
    assert (len(train), len(test), len(np.unique(np.vstack([train, test]), axis=0))) == (280, 120, 400)
    assert sorted(train[:4].round(9).tolist()) == [[0.1, 0.1], [0.1, 10], [10, 0.1], [10, 10]]
    train, test = map(
        as_table, draw_samples(rfem.get_problem("thermal-block").parameters, None, np.random.default_rng(0))
    )
    assert train.shape[1] == 9 and np.abs(np.log10(test).mean(0)).max() < 0.05


def test_divergence_is_reported_and_the_best_model_kept():
    with pytest.warns(rfem.RfemWarning, match="diverged"):
        model = rfem.train("sigmoid-1d", 16, optimizer=optax.sgd(1e5), steps=40)
    assert model.solve().energy <= rfem.solve("sigmoid-1d", 16).energy * (1 - 1e-12)


def test_the_default_optimiser_recovers_from_steps_that_are_too_long(monkeypatch):
    attempt = Trainer._attempt
    monkeypatch.setattr(
        Trainer, "_attempt", lambda self, p: None if p.step > 50 and p.damping == 1 else attempt(self, p)
    )
    model = rfem.train("boundary-layer", 12, steps=300, seed=1)
    assert model.settings["steps_done"] == 300 and model.history["train"][-1] < model.history["train"][7]


def test_a_sweep_equals_single_solves():
    model, eps = layer_model(), np.array([1e-5, 1e-4, 3e-3, 0.1, 0.5])
    sweep = model.solve_many({"eps": eps}, points=[0.01, 0.5], estimate=True)
    assert sweep.outside.tolist() == [True, False, False, False, True]
    for i, value in enumerate(eps):
        single = model.solve({"eps": value})
        assert sweep.energy[i] == pytest.approx(single.energy, rel=1e-12)
        assert sweep.values[i] == pytest.approx(single([0.01, 0.5]))
        assert sweep.error_estimate[i] == pytest.approx(single.relative_error, rel=0.05)
    assert "2 outside the range" in repr(sweep) and "<table>" in sweep._repr_html_()
    assert len(model.solve_many({"eps": []})) == 0


def test_a_case_that_fails_does_not_lose_the_others():
    with pytest.warns(rfem.RfemWarning, match="row 1.*eps must be positive"):
        assert np.isnan(layer_model().solve_many({"eps": [0.01, -1.0, 0.02]}).energy).tolist() == [False, True, False]
    with pytest.raises(rfem.RfemError, match="Did you mean 'eps'"):
        layer_model().solve_many({"epsilon": [0.01]})


@pytest.mark.slow
def test_errors_are_estimated_without_an_exact_energy():
    errors = rfem.train(LAYER.replace(exact_energy=None, exact_solution=None), 12, steps=300, seed=1).evaluate()
    assert errors["estimated"] and "Estimated" in repr(errors)
    assert errors["test"]["adapted"] == pytest.approx(layer_model().evaluate()["test"]["adapted"], rel=0.05)


@pytest.fixture
def saved(tmp_path):
    layer_model().save(path := tmp_path / "layer.rfem")
    return path


def test_a_loaded_model_is_the_same(saved):
    model, loaded = layer_model(), rfem.load(saved)
    assert np.array_equal(loaded.mesh({"eps": 0.003}).axes[0], model.mesh({"eps": 0.003}).axes[0])
    assert (loaded.settings, loaded.evaluate(), repr(loaded)) == (model.settings, model.evaluate(), repr(model))
    assert np.array_equal(loaded.history["test"], model.history["test"])


def rewritten(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(copy := path.with_name("changed.rfem"), "w") as archive:
        for member, data in members.items():
            archive.writestr(member, data)
    return copy


def with_header(path, **changes):
    return rewritten(path, "header.json", lambda data: json.dumps({**json.loads(data), **changes}))


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_files_that_must_be_refused(saved, tmp_path):
    np.save(pickled := io.BytesIO(), np.array([Payload(str(tmp_path / "ran"))]), allow_pickle=True)
    (tmp_path / "cut.rfem").write_bytes(saved.read_bytes()[:-200])
    faults = {
        "truncated": lambda: rfem.load(tmp_path / "cut.rfem"),
        "version 2, newer": lambda: rfem.load(with_header(saved, version=2)),
        "damaged": lambda: rfem.load(rewritten(saved, "layer/0.npy", lambda data: pickled.getvalue())),
        "do not fit": lambda: rfem.load(with_header(saved, elements=[5])),
        "not registered": lambda: rfem.load(with_header(saved, problem={"name": "os:system"})),
        "Unknown mesh map": lambda: rfem.load(with_header(saved, mesh_map="os.system")),
        "its parameters were": lambda: rfem.load(saved, "singular-power"),
        "its domain differs": lambda: rfem.load(saved, LAYER.replace(domain=rfem.Box(x=(0, 2)))),
        "Source has other values": lambda: rfem.load(saved, LAYER.replace(terms=[*LAYER.terms[:2], rfem.Source(1.01)])),
    }
    for message, fault in faults.items():
        with pytest.raises(rfem.RfemError, match=message):
            fault()
    assert not (tmp_path / "ran").exists()


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(rfem.RfemError, match="No space left"):
        layer_model().save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def anisotropic():
    terms = [rfem.Diffusion(lambda x, p: [[p["k"], 0.0], [0.0, 1.0]]), rfem.Source(1.0)]
    return poisson(mesh("lshape"), name="anisotropic").replace(
        terms=terms, parameters={"k": rfem.Parameter(0.1, 10, scale="log")}
    )


@pytest.mark.parametrize("name", ["lshape", "paper", "nodes", "checkpoint"])
def test_files_of_format_1_keep_opening(name):
    """These files are never made again: every later version must give the meshes that they gave when saved."""
    expected = json.loads((DATA / "format-1" / "expected.json").read_text())[name]
    model = rfem.load(DATA / "format-1" / f"{name}.rfem", anisotropic() if name == "nodes" else None)
    assert model.mesh(expected["parameters"]).points == pytest.approx(np.array(expected["points"]), abs=1e-12)
    assert model.settings["steps_done"] == model.history["step"][-1] == expected["steps_done"]


def rod_family(k, **more):
    terms = [rfem.Diffusion(k), rfem.Source(lambda x, p: jnp.exp(-100 * (x[0] - p["a"]) ** 2)), *more.pop("terms", [])]
    parameters = {"a": rfem.Parameter(0.1, 0.9), **more}
    return rfem.Problem(domain=rfem.Box((0, 1)), parameters=parameters, terms=terms, dirichlet={"xmin": 0.0})


@pytest.mark.slow
def test_a_problem_that_differs_in_a_ninth_of_the_range_is_another(tmp_path):
    rfem.train(rod_family(1.0), 4, steps=2, samples=8).save(path := tmp_path / "rod.rfem")
    assert rfem.load(path, rod_family(1.0)).elements == (4,)
    with pytest.raises(rfem.RfemError, match="Diffusion has other values"):
        rfem.load(path, rod_family(lambda x, p: jnp.where(p["a"] > 0.9 - 0.8 / 9, 2.0, 1.0)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Training gained nothing:rfem_core.RfemWarning")
def test_ill_posed_rows_fail_alone_and_say_why():
    terms = [rfem.Reaction(lambda x, p: p["c"]), rfem.Robin(lambda x, p: p["h"], on="xmax")]
    family = rod_family(1.0, terms=terms, c=rfem.Parameter(0, 1), h=rfem.Parameter(0, 1))
    model = rfem.train(family, 4, steps=2, samples=8)
    with pytest.warns(rfem.RfemWarning, match="row 1"):
        sweep = model.solve_many({"c": [0.5, -0.1, 0.5, np.nan, 0.2], "h": [0.5, 0.5, -0.1, 0.5, 0.2]})
    assert np.isnan(sweep.energy).tolist() == [False, True, True, True, False]
    assert "Reaction" in sweep.failures[1] and "Robin" in sweep.failures[2] and "finite" in sweep.failures[3]
    assert sweep.energy[4] == pytest.approx(model.solve({"c": 0.2, "h": 0.2}).energy)


@pytest.mark.slow
def test_an_impossible_material_fails_in_a_sweep_and_under_jit():
    model = rfem.train("bracket", 6, steps=2, samples=8)
    with pytest.warns(rfem.RfemWarning, match="row 1.*Poisson"):
        assert np.isnan(model.solve_many({"poisson": [0.3, 0.7]}).energy).tolist() == [False, True]
    assert np.isnan(jax.jit(lambda nu: rfem.solve("bracket", 6, parameters={"poisson": nu}).energy)(0.7))


@pytest.mark.slow
def test_the_control_is_as_good_as_the_best_single_mesh_that_scipy_finds():
    model = layer_model()
    errors = model.evaluate()["train"]
    assert errors["adapted"]["mean"] < errors["fixed"]["mean"] < errors["uniform"]["mean"]
    assert {errors[mesh]["dofs"] for mesh in ("uniform", "fixed", "adapted")} == {11}

    @jax.jit
    @jax.value_and_grad
    def mean_square(logits):
        nodes = jnp.append(0.0, jnp.cumsum(jax.nn.softmax(logits))).at[-1].set(1.0)
        return squared_errors(nodes).mean()

    def squared_errors(nodes):
        def one(eps):
            return 1 - rfem.solve(LAYER, mesh=[nodes], parameters={"eps": eps}).energy / LAYER.exact_energy(
                {"eps": eps}
            )

        return jax.vmap(one)(model.samples["train"]["eps"])

    best = minimize(lambda x: tuple(map(np.asarray, mean_square(x))), np.zeros(12), jac=True, tol=1e-9).x
    nodes = np.append(0.0, np.cumsum(jax.nn.softmax(best)))
    assert errors["fixed"]["mean"] == pytest.approx(np.sqrt(squared_errors(nodes / nodes[-1])).mean(), rel=0.05)


@pytest.mark.slow
def test_differentiating_a_model_whose_cells_change_sides_warns():
    model = rfem.train("two-materials", 12, steps=300)

    def energy(sigma):
        return model.solve({"sigma": sigma}).energy

    assert float(jax.jit(energy)(2.0)) == pytest.approx(energy(2.0))
    with pytest.warns(rfem.RfemWarning, match="jump where a cell changes sides"):
        jax.jit(jax.grad(energy))(2.0)
