"""Checkpoints, signals, and several devices and processes."""

import json
import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import contextmanager

import numpy as np
import optax
import pytest
from support import DATA, RFEM, layer_model, run

import rfem_core as rfem
from rfem_core.training.trainer import Trainer

SHORT = {"elements": 12, "steps": 300, "seed": 1}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_broken_run_resumes_to_the_same_model(tmp_path, monkeypatch, number):
    path, advance = tmp_path / "run.ckpt", Trainer.advance

    def interrupted(self, progress):
        if progress.step > 100:
            signal.raise_signal(number)
        return advance(self, progress)

    with monkeypatch.context() as patch, pytest.warns(rfem.RfemWarning, match="interrupted at step 1"):
        patch.setattr(Trainer, "advance", interrupted)
        partial = rfem.train("boundary-layer", **SHORT, checkpoint=path)
    assert np.array_equal(rfem.load(path).mesh().axes[0], partial.mesh().axes[0])
    for changes, message in (
        ({"resume": False}, "unfinished run"),
        ({"seed": 2}, "seed was 1"),
        ({"optimizer": optax.adam(0.1)}, "optimizer was"),
    ):
        with pytest.raises(rfem.RfemError, match=message):
            rfem.train("boundary-layer", **{**SHORT, "checkpoint": path, "resume": True, **changes})
    resumed = rfem.train("boundary-layer", **SHORT, checkpoint=path, resume=True)
    assert np.array_equal(resumed.mesh().axes[0], layer_model().mesh().axes[0])
    assert np.array_equal(resumed.history["train"], layer_model().history["train"])


def test_a_checkpoint_of_format_1_keeps_resuming(tmp_path):
    path = shutil.copy(DATA / "format-1" / "checkpoint.rfem", tmp_path)
    model = rfem.train("boundary-layer", **SHORT, checkpoint=path, resume=True)
    assert (
        model.history["step"][-1] == 300
        and model.history["train"][-1] < rfem.load(DATA / "format-1" / "checkpoint.rfem").history["train"][-1]
    )


def test_failing_writes_do_not_stop_the_run(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    with pytest.raises(rfem.RfemError, match="Create its folder"):
        rfem.train("boundary-layer", 12, steps=10**8, checkpoint=tmp_path / "absent" / "run.ckpt")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(rfem.RfemWarning, match="goes on without a new checkpoint.*No space"):
        model = rfem.train("boundary-layer", **SHORT, checkpoint=tmp_path / "run.ckpt")
    assert model.settings["steps_done"] == 300 and not list(tmp_path.iterdir())


@contextmanager
def started(*commands):
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "env": environment}
    processes = [subprocess.Popen([*RFEM, *map(str, command)], **pipes) for command in commands]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def wait_for(path, process):
    deadline = time.monotonic() + 200
    while not path.exists():
        assert process.poll() is None and time.monotonic() < deadline, process.stderr.read()
        time.sleep(0.01)


LONG = ["train", "boundary-layer", "--elements", 12, "--steps", 8000, "--batch-size", 6, "--json"]


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_the_best_model(tmp_path, number):
    with started(
        [*LONG, "--steps", 10**7, "--checkpoint", tmp_path / "run.ckpt", "--out", tmp_path / "model.rfem"]
    ) as (process,):
        wait_for(tmp_path / "run.ckpt", process)
        process.send_signal(number)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and "interrupted" in errors and "Traceback" not in errors
    assert rfem.load(tmp_path / "model.rfem").settings["steps_done"] > 0


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path):
    with started([*LONG, "--checkpoint", tmp_path / "run.ckpt"]) as (process,):
        wait_for(tmp_path / "run.ckpt", process)
    assert 0 < rfem.load(tmp_path / "run.ckpt").settings["steps_done"] < 8000
    options = {"elements": 12, "steps": 8000, "batch_size": 6}
    resumed = rfem.train("boundary-layer", **options, checkpoint=tmp_path / "run.ckpt", resume=True)
    unbroken = rfem.train("boundary-layer", **options)
    assert np.array_equal(resumed.mesh().axes[0], unbroken.mesh().axes[0])


def pair(command):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return [[*command(i), "--coordinator", address, "--processes", 2, "--process-id", i] for i in (0, 1)]


@pytest.mark.slow
def test_two_processes_give_the_result_of_one(tmp_path):
    with started(
        *pair(lambda i: ["train", "lshape", "--elements", 6, "--steps", 200, "--out", tmp_path / f"{i}.rfem", "--json"])
    ) as processes:
        outputs = [process.communicate(timeout=250) for process in processes]
    assert [process.returncode for process in processes] == [0, 0], outputs
    assert [path.name for path in tmp_path.iterdir()] == ["0.rfem"] and "adapted" not in outputs[1][0]
    alone, shared = rfem.train("lshape", 6, steps=200), rfem.load(tmp_path / "0.rfem")
    assert shared.mesh().points == pytest.approx(alone.mesh().points, abs=1e-9)
    assert json.loads(outputs[0][0])["test"]["adapted"] == pytest.approx(alone.evaluate()["test"]["adapted"], rel=1e-9)

    cases = np.random.default_rng(0).uniform(0.1, 10, (700, 2))
    np.savetxt(tmp_path / "in.csv", cases, delimiter=",", header="sigma1,sigma2", comments="")
    with started(
        *pair(
            lambda i: [
                "solve",
                tmp_path / "0.rfem",
                "--parameters",
                tmp_path / "in.csv",
                "--out",
                tmp_path / f"{i}.csv",
            ]
        )
    ) as processes:
        assert [process.wait(250) for process in processes] == [0, 0]
    energies = np.loadtxt(tmp_path / "0.csv", delimiter=",", skiprows=1)[:, 2]
    assert energies == pytest.approx(
        shared.solve_many({"sigma1": cases[:, 0], "sigma2": cases[:, 1]}).energy, rel=1e-12
    )
    assert not (tmp_path / "1.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
def test_when_one_process_is_killed_the_other_ends(tmp_path, victim):
    command = ["train", "lshape", "--elements", 6, "--steps", 400, "--checkpoint", tmp_path / "run.ckpt"]
    with started(*pair(lambda i: command)) as processes:
        wait_for(tmp_path / "run.ckpt", processes[0])
        processes[victim].kill()
        processes[1 - victim].communicate(timeout=120)
        assert processes[1 - victim].returncode != 0
    assert 0 < rfem.load(tmp_path / "run.ckpt").settings["steps_done"] < 400
    resumed = rfem.train("lshape", 6, steps=400, checkpoint=tmp_path / "run.ckpt", resume=True)
    assert resumed.mesh().points == pytest.approx(rfem.train("lshape", 6, steps=400).mesh().points, abs=1e-9)


@pytest.mark.slow
def test_sigterm_ends_all_processes_with_a_fresh_checkpoint(tmp_path):
    path = tmp_path / "run.ckpt"
    with started(*pair(lambda i: [*LONG, "--steps", 10**7, "--checkpoint", path])) as processes:
        wait_for(path, processes[0])
        processes[1].terminate()
        errors = [process.communicate(timeout=60)[1] for process in processes]
    assert [process.returncode for process in processes] == [130, 130], errors
    assert f"interrupted at step {rfem.load(path).settings['steps_done']} of" in errors[0]


@pytest.mark.slow
def test_three_devices_give_the_result_of_one(tmp_path):
    """Rounding differs with the share of each device, and training amplifies it, so the run is short."""
    arguments = ["train", "lshape", "--elements", 6, "--steps", 20, "--out", tmp_path / "model.rfem"]
    result = run(*arguments, env={**os.environ, "JAX_NUM_CPU_DEVICES": "3"})
    assert result.returncode == 0, result.stderr
    shared, alone = rfem.load(tmp_path / "model.rfem"), rfem.train("lshape", 6, steps=20)
    assert shared.history["train"] == pytest.approx(alone.history["train"], rel=1e-12)
    assert shared.mesh().points == pytest.approx(alone.mesh().points, abs=1e-10)


@pytest.mark.slow
def test_two_processes_share_a_short_sweep_without_a_model(tmp_path):
    cases = np.array([[1, 2], [3, 4], [5, 6], [-1, 2], [7, 8]])
    np.savetxt(tmp_path / "in.csv", cases, delimiter=",", header="sigma1,sigma2", comments="")
    command = ["solve", "lshape", "--elements", 6, "--parameters", tmp_path / "in.csv", "--out"]
    with started(*pair(lambda i: [*command, tmp_path / f"{i}.csv"])) as processes:
        outputs = [process.communicate(timeout=250) for process in processes]
    assert processes[0].returncode == 2 and "row 5" in outputs[0][1], outputs
    energies = np.delete(np.genfromtxt(tmp_path / "0.csv", delimiter=",", names=True)["energy"], 3)
    alone = rfem.solve_many("lshape", dict(zip(("sigma1", "sigma2"), np.delete(cases, 3, 0).T)), elements=6)
    assert energies == pytest.approx(alone.energy)


@pytest.mark.slow
def test_two_processes_share_the_snapshots_of_a_reduced_model(tmp_path):
    command = ["reduce", "lshape", "--tolerance", 3e-2, "--out"]
    with started(*pair(lambda i: [*command, tmp_path / f"{i}.rfem"])) as processes:
        outputs = [process.communicate(timeout=250) for process in processes]
    assert [process.returncode for process in processes] == [0, 0], outputs
    assert [path.name for path in tmp_path.iterdir()] == ["0.rfem"]
    alone, shared, cases = rfem.reduce("lshape", tolerance=3e-2), rfem.load(tmp_path / "0.rfem"), {"sigma1": [0.2, 7]}
    assert shared.solve_many(cases).energy == pytest.approx(alone.solve_many(cases).energy, rel=1e-6)
