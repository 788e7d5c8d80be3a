"""Scaling experiments: exponents against closed forms, their files, and resuming."""

import contextlib
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import sem

import dilated_jax as dj
from dilated_jax.cli import app
from dilated_jax.execution.runner import Runner
from dilated_jax.experiment import running, scaling
from dilated_jax.experiment.exponents import with_exponents
from dilated_jax.experiment.file import read_experiment
from dilated_jax.learners import Tabular, Uniform

FILE = """episodes = [400, 1e2]
seeds = 2
records = 2
mdp = { kind = "random", horizon = 1, states = 1, actions = 2, seed = [3, 5] }
learner = [{ kind = "uniform", name = "=$x$" }]
"""
SMALL = {"seeds": 2, "records": 2}


def bandit(gap=0.5, seed=0):
    """The uniform policy's regret is T · gap² · (1 + seed) / 4."""
    return dj.MDP([[[1.0], [1.0]]], [[0, gap**2 * (1 + seed) / 2]], horizon=1)


def fitted(regret):
    """From regrets `[episodes, instance, seed]` at T = 1, 4, 16."""
    dims = "learner", "adversary", "episodes", "instance", "seed"
    variables = {"regret": (dims, regret[None, None]), "best_loss": (dims, 0 * regret[None, None])}
    finals = xr.Dataset(variables, {"episodes": [1, 4, 16]}, {"precision": "float32"})
    return dj.summarize(with_exponents(finals, ["episodes"])).iloc[0]


def test_the_uniform_policys_exponents_are_those_of_its_closed_form():
    over = {"gap": [0.5, 0.1, 0.2], "seed": range(2)}
    results = dj.run(bandit, Uniform(), episodes=np.array([100, 400]), over=over, **SMALL)
    expected = results["episodes"] * results["gap"] ** 2 * (1 + results["instance"]) / 4
    assert_allclose(results["regret"] / expected, 1, rtol=1e-5)
    table = dj.summarize(results).set_index("over")[["exponent", "low", "high"]]
    assert_allclose(table.loc[["episodes", "gap"]], [[1] * 3, [2] * 3], atol=1e-5)
    gaps, _ = dj.plot(results).axes
    assert_allclose(gaps.lines[0].get_ydata(), 200 * np.array([0.01, 0.04, 0.25]) * 3 / 8, 1e-5)


def test_each_length_is_a_run_with_its_own_constants():
    together = dj.run(bandit(), Tabular(), episodes=[100, 400], **SMALL)
    alone = dj.run(bandit(), Tabular(), episodes=400, **SMALL)
    assert_array_equal(together["regret"].sel(episodes=400, instance=0), alone["regret"][..., -1])


@pytest.mark.parametrize("axis", [1, 2], ids=["instances", "seeds"])
def test_the_interval_has_the_width_that_the_delta_method_gives(axis):
    noise = 1 + 0.2 * np.random.default_rng(0).normal(size=(3, 400))
    row = fitted(np.expand_dims(np.array([[1], [2], [4]]) * noise, 3 - axis))
    error = 0.2 / np.sqrt(400) * np.sqrt(2) / np.log(16)
    assert row.high - row.low == pytest.approx(2 * 1.96 * error, rel=0.15)
    assert abs(row.exponent - 0.5) < 3 * error and row.low < row.exponent < row.high


def test_what_has_no_exponent_or_no_interval_says_why():
    row = fitted(np.array([1.0, -2, 3]).reshape(3, 1, 1))
    assert np.isnan(row.exponent) and "not positive at episodes=4 (-2: the learner beat" in row.note
    row = fitted(np.array([1.0, 2, 4]).reshape(3, 1, 1))
    assert row.exponent == pytest.approx(0.5) and np.isnan(row.low) and "one seed" in row.note
    row = fitted(np.tile([2.0, -1], (3, 1, 1)))
    assert np.isnan(row.low) and "within noise of 0" in row.note
    results = dj.run(bandit(0), Uniform(), episodes=[100, 400], **SMALL)
    assert "rounding" in results["note"].item()
    figure = dj.plot(results)
    figure.draw_without_rendering()
    assert figure.axes[0].get_legend().texts[0].get_text() == "uniform: no exponent"


def test_the_command_writes_each_run_and_the_exponents(experiment, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("dilated_jax.execution.devices.use_all_cores", lambda: None)
    monkeypatch.setattr("dilated_jax.cli.cache_compilations", lambda: None)
    path, out = str(experiment(FILE)), tmp_path / "out"
    app(["inspect", path])
    assert "episodes 100, 400; instances 3, 5" in capsys.readouterr().out
    app(["run", path, f"--out={out}"])
    assert "1.00 to 1.00" in capsys.readouterr().out
    (row,) = pd.read_csv(out / "scaling.csv").to_dict("records")
    assert list(row)[:6] == ["learner", "adversary", "over", "exponent", "low", "high"]
    assert row["learner"] == "'=$x$" and row["exponent"] == pytest.approx(1, abs=1e-5)
    one = dj.load_results(out / "episodes=400,seed=5")["regret"][..., -1]
    assert_array_equal(dj.load_results(out)["regret"].sel(episodes=400, instance=5), one)
    app(["plot", str(out), f"--out={out}/again.svg"])
    assert (out / "scaling.png").stat().st_size and (out / "again.svg").stat().st_size


def test_it_resumes_and_extends_under_one_bar(tmp_path, monkeypatch):
    def run(episodes=(100, 400), mdp=None, **options):
        return dj.run(mdp or bandit(), Tabular(), episodes=episodes, **SMALL, **options)

    bars, played, chunks = [], [], Runner.chunks

    @contextlib.contextmanager
    def meter(visible):
        bars.append([])
        yield bars[-1].append

    def failing(simulation):
        played.append(simulation.plan.episodes)
        for chunk in chunks(simulation):
            yield chunk
            if played == [100, 400]:
                raise KeyboardInterrupt

    whole = run()
    for module in (running, scaling):
        monkeypatch.setattr(module, "meter", meter)
    monkeypatch.setattr(Runner, "chunks", failing)
    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path)
    with pytest.raises(dj.InputError, match="--resume"):
        run(out=tmp_path)
    assert run(out=tmp_path, resume=True).equals(whole) and played == [100, 400, 400]
    assert len(bars) == 2 and bars[1] == sorted(bars[1]) and 0.2 <= bars[1][0] <= bars[1][-1] == 1
    run([100, 200, 400], out=tmp_path, resume=True)
    assert played[3:] == [200]
    with pytest.raises(dj.InputError, match="different experiment"):
        run(mdp=bandit(0.1), out=tmp_path, resume=True)
    run(mdp=bandit(0.1), out=tmp_path, overwrite=True)
    assert played[4:] == [100, 400]
    with pytest.raises(dj.InputError, match="without scaling"):
        run(out=tmp_path / "episodes=100")


def test_instances_play_in_one_batch_which_resumes_and_extends(tmp_path, monkeypatch):
    def run(seeds, **options):
        return dj.run(
            bandit_like, Tabular(), episodes=100, over={"seed": seeds}, **SMALL, **options
        )

    def bandit_like(seed):
        return bandit()

    played, chunks = [], Runner.chunks

    def failing(runner):
        played.append(runner.plan.instance_numbers.tolist())
        for chunk in chunks(runner):
            yield chunk
            if len(played) == 1:
                raise KeyboardInterrupt

    whole = run([1, 2, 3, 4])
    means = whole["regret"].mean("seed").values.ravel()
    assert len(set(means)) == 4  # equal MDPs, with random numbers of their own
    row = dj.summarize(whole).iloc[0]
    assert_allclose([row.regret, row.regret_ci95], [means.mean(), 3.1824 * sem(means)], 1e-4)
    monkeypatch.setattr(Runner, "chunks", failing)
    with pytest.raises(KeyboardInterrupt):
        run([2, 4], out=tmp_path)
    for _ in range(2):
        xr.testing.assert_allclose(run([1, 2, 3, 4], out=tmp_path, resume=True), whole)
        assert played == [[2, 4], [2, 4], [1, 3]]
    assert not list(tmp_path.glob("*batch"))


def test_instances_of_unequal_shapes_play_apart():
    def build(seed):
        return dj.MDP([[[1.0], [1.0]]], [[0, 1.0]], horizon=seed)

    results = dj.run(build, Uniform(), episodes=100, over={"seed": [1, 2]}, **SMALL)
    assert_allclose(results["regret"].mean("seed").squeeze(), [50, 100], 1e-5)


def test_a_releases_folder_resumes_to_its_own_numbers_and_extends(experiment, tmp_path):
    """Release 35f493b finished three runs, and was stopped in the fourth."""
    stored = Path(__file__).parent / "fixtures" / "scaling_3"
    out = shutil.copytree(stored / "runs", tmp_path / "out")
    text = (stored / "experiment.toml").read_text().replace("6]", "6, 7]")
    results = dj.run_experiment(experiment(text), out=out, resume=True)
    assert_allclose(results["regret"][:, :, :, :3], np.load(stored / "expected.npy"), 1e-4)
    assert results["regret"].sel(instance=7).notnull().all()


def test_lists_that_have_a_meaning_keep_it(experiment, tmp_path):
    np.savez(tmp_path / "m.npz", transitions=np.full((2, 3, 2), 0.5), rewards=np.ones((2, 3)))
    text = """episodes = 10
    learner = { kind = "uniform" }
    [mdp]
    file = "m.npz"
    start = [0.25, 0.75]
    axes = ["state", "action", "next"]
    terminal_rewards = [1, 2]
    """
    assert read_experiment(experiment(text + "horizon = 2")).grid is None
    grid = read_experiment(experiment(text + "horizon = [2, 4]")).grid
    mdp = grid.mdp(grid.points()[1])
    assert grid.axes == {"horizon": [2, 4]} and mdp.horizon == 4 and mdp.start[1] == 0.75


def test_an_mdps_own_episodes_move_with_the_experiments(experiment):
    text = (
        'episodes = [1000, 4000]\nlearner.kind = "uniform"\nmdp.kind = "Hard Tree"\nmdp.episodes = '
    )
    grid = read_experiment(experiment(text + "[1e3, 4e3]")).grid
    assert grid.points() == [{"episodes": 1000}, {"episodes": 4000}]
    assert_array_equal(grid.mdp({"episodes": 4000}).losses, dj.mdps.hard_tree(episodes=4000).losses)
    with pytest.raises(dj.InputError, match="make the two the same"):
        read_experiment(experiment(text + "[1, 2]"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"episodes": []}, "empty list"),
        ({"episodes": [10, 1e1]}, "appears 2 times"),
        ({"episodes": [10, 0]}, "episodes = 0"),
        ({"over": {"states": [0, 1]}}, "no logarithm"),
        ({"over": {"states": ["few"]}}, "only numbers"),
        ({"over": {"states": [1, 2.5]}}, "states=2.5"),
        ({"over": {"stats": [1, 2]}}, "did you mean 'states'"),
        ({"mdp": bandit()}, "a function that builds"),
    ],
)
def test_a_bad_list_is_refused_before_anything_runs(options, cause, tmp_path):
    options = {"mdp": dj.mdps.random, "episodes": 10, "over": {}} | options
    with pytest.raises(dj.InputError, match=cause):
        dj.run(learners=Uniform(), out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
