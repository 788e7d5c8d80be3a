"""Interrupted runs, several devices and hosts, and files from earlier releases."""

import errno
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from filelock import FileLock
from numpy.testing import assert_allclose
from players import interrupted

import dilated_jax as dj
from dilated_jax.experiment.checkpoint import read_checkpoint

FIXTURES = Path(__file__).parent / "fixtures" / "format_1"
LONG = """
episodes = 100_000
seeds = 5
records = 10
dtype = "float64"
mdp = { kind = "random", horizon = 2, states = 2 }
learner = [{ kind = "tabular", eta = 2e-5 }]  # larger steps would amplify rounding
"""
SHORT = LONG.replace("100_000", "50")


def launch(path, out, *options, devices=1):
    command = [sys.executable, "-m", "dilated_jax", "run", path, "--out", out, *options]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )


def finish(process, status=0):
    error = process.communicate(timeout=240)[1]
    assert process.returncode == status, error
    return error


def await_checkpoint(out, process):
    while not (out / "checkpoint.npz").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "long.toml"
    path.write_text(LONG)
    return path, dj.run_experiment(path)


def test_a_run_survives_sigkill_and_ctrl_c(long, tmp_path):
    path, unbroken = long
    process = launch(path, tmp_path)
    await_checkpoint(tmp_path, process)
    process.kill()
    finish(process, -signal.SIGKILL)
    # A job in the background ignores SIGINT, and its children would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = launch(path, tmp_path, "--resume")
    signal.signal(signal.SIGINT, before)
    process.stderr.readline()  # it has begun
    process.send_signal(signal.SIGINT)
    error = finish(process, 130)
    assert "--resume" in error and "Traceback" not in error
    xr.testing.assert_equal(dj.run_experiment(path, out=tmp_path, resume=True), unbroken)
    assert set(contents(tmp_path)) == {"results.nc", "summary.csv", "regret.png"}


def test_four_devices_give_the_single_device_result(long, tmp_path):
    finish(launch(long[0], tmp_path, devices=4))
    results = dj.load_results(tmp_path)
    assert results.device == "4 x cpu"
    assert_allclose(results.regret, long[1].regret, rtol=1e-8)


def test_one_seed_runs_on_a_machine_of_many_devices(experiment, tmp_path):
    text = 'episodes = 2\nseeds = 1\nlearner = [{ kind = "tabular" }]\n'
    path = experiment(text + 'mdp = { kind = "gridworld", horizon = 2, rows = 30, columns = 30 }')
    finish(launch(path, tmp_path / "out", devices=64))


def test_two_hosts_resume_after_one_is_killed(long, tmp_path):
    def launch_pair(*options, second_folder=tmp_path):
        with socket.create_server(("127.0.0.1", 0)) as free:
            cluster = ["--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", "2"]
        places = {"0": tmp_path, "1": second_folder}.items()
        return [launch(long[0], out, *cluster, "--process-id", n, *options) for n, out in places]

    pair = launch_pair()
    try:
        await_checkpoint(tmp_path, pair[0])
        pair[1].kill()
        assert "--resume" in finish(pair[0], 1)
        assert not (tmp_path / "results.nc").exists()
        pair = launch_pair("--resume", second_folder=tmp_path / "elsewhere")
        assert all("one shared folder" in finish(process, 2) for process in pair)
        pair = launch_pair("--resume")
        for process in pair:
            finish(process)
    finally:
        for process in pair:
            process.kill()
    results = dj.load_results(tmp_path)
    assert results.device == "2 x cpu"
    assert_allclose(results.regret, long[1].regret, rtol=1e-8)


@pytest.fixture
def unfinished(experiment, tmp_path, monkeypatch):
    """A run that met a full disk after its first checkpoint."""
    path, out, syncs = experiment(SHORT), tmp_path / "out", []

    def fill_up(descriptor):
        syncs.append(descriptor)
        if len(syncs) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left"):
        patch.setattr(os, "fsync", fill_up)
        dj.run_experiment(path, out=out)
    assert set(contents(out)) == {"checkpoint.npz"}
    return path, out


def test_nothing_stored_is_lost_unasked(unfinished, experiment):
    path, out = unfinished
    other = experiment(SHORT.replace("2e-5", "0.5"), "other.toml")

    def refuse(message, path, **options):
        before = contents(out)
        with pytest.raises(dj.InputError, match=message):
            dj.run_experiment(path, out=out, **options)
        assert contents(out) == before

    refuse("checkpoint.npz: an unfinished run", path)
    refuse(
        "checkpoint.npz belongs to a different experiment.*learner tabular eta", other, resume=True
    )
    with FileLock(out / ".lock"):
        refuse("another run is writing", path, resume=True)
    resumed = dj.run_experiment(path, out=out, resume=True)
    xr.testing.assert_equal(resumed, dj.run_experiment(path))

    refuse("results.nc: finished results", path)
    refuse("results.nc belongs to a different experiment", other, resume=True)
    xr.testing.assert_identical(dj.run_experiment(path, out=out, resume=True), resumed)
    dj.run_experiment(other, out=out, overwrite=True)
    assert dj.load_results(out).eta.item() == 0.5


def test_damage_anywhere_is_refused_or_harmless(unfinished):
    checkpoint = unfinished[1] / "checkpoint.npz"
    whole, (sound, _) = checkpoint.read_bytes(), read_checkpoint(checkpoint)
    for cut in (0, 3, len(whole) // 2, len(whole) - 1):
        checkpoint.write_bytes(whole[:cut])
        with pytest.raises(dj.InputError, match=r"checkpoint\.npz: the checkpoint is damaged"):
            read_checkpoint(checkpoint)
    for place in range(0, len(whole), 29):
        checkpoint.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            progress, _ = read_checkpoint(checkpoint)
        except dj.InputError:
            continue
        assert all((progress.carry[name] == array).all() for name, array in sound.carry.items())


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_a_key_in_a_learners_state_resumes(generator, tmp_path):
    class Wandering:
        def init(self, problem, key):
            return jax.random.key(1, impl=generator)

        def policy(self, problem, state):
            return jax.nn.softmax(jax.random.normal(state, problem.shape))

        def update(self, problem, state, trajectory, episode, key):
            return jax.random.split(state)[0], None

    def run(**options):
        return dj.run(dj.mdps.random(2, 3, 2), Wandering(), episodes=8, records=4, **options)

    with interrupted(after=4):
        run(out=tmp_path)
    xr.testing.assert_equal(run(out=tmp_path, resume=True), run())


def test_an_overwrite_can_be_resumed_from_its_first_moment(unfinished, experiment, monkeypatch):
    other = experiment(SHORT.replace("2e-5", "0.5"), "other.toml")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("dilated_jax.simulation.reuse.compiled", lambda *_: 1 / 0)
        dj.run_experiment(other, out=unfinished[1], overwrite=True)
    assert dj.run_experiment(other, out=unfinished[1], resume=True).eta.item() == 0.5


def test_files_of_format_1_open_and_resume(tmp_path):
    stored = dj.load_results(FIXTURES / "results.nc")
    assert dj.summarize(stored).regret.notnull().all()
    shutil.copy(FIXTURES / "checkpoint.npz", tmp_path)
    assert 0 < read_checkpoint(tmp_path / "checkpoint.npz")[0].episode < stored.episode[-1]
    resumed = dj.run_experiment(FIXTURES / "experiment.toml", out=tmp_path, resume=True)
    xr.testing.assert_allclose(resumed[list(stored)], stored, rtol=1e-7)


@pytest.mark.parametrize(
    "folder", sorted(FIXTURES.parent.glob("format_*/*/")), ids=lambda p: f"{p.parent.name}-{p.name}"
)
def test_a_stored_half_way_checkpoint_resumes(folder, tmp_path):
    shutil.copy(folder / "checkpoint.npz", tmp_path)
    assert read_checkpoint(tmp_path / "checkpoint.npz")[0].episode == 60
    resumed = dj.run_experiment(folder / "experiment.toml", out=tmp_path, resume=True)
    for name, expected in np.load(folder / "expected.npz").items():
        if folder != FIXTURES / "linear_q":
            assert_allclose(resumed[name], expected, atol=1e-6)
        elif name == "regret":  # later episodes draw otherwise, from the same law
            assert_allclose(resumed[name][..., :2], expected[..., :2], atol=1e-6)
            assert_allclose(resumed[name], expected, rtol=0.1)
