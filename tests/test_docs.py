"""The code that the docs, examples and notebooks show must run. `make docs` checks the links."""

import doctest
import functools
import importlib
import inspect
import itertools
import pkgutil
import re
import runpy
import shlex
from pathlib import Path

import jax
import jax.numpy as jnp
import nbclient
import nbformat
import numpy as np
import pytest

import dilated_jax as dj
from dilated_jax.cli import app
from dilated_jax.execution.plan import Plan
from dilated_jax.experiment.file import ADVERSARIES, LEARNERS, read_experiment

ROOT = Path(__file__).parent.parent
README, PAGES = ROOT / "README.md", sorted(ROOT.glob("docs/*.md"))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dilated_jax.execution.devices.use_all_cores", lambda: None)
    monkeypatch.setattr("dilated_jax.execution.cache.cache_compilations", lambda folder=None: None)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs(page, experiment):
    exec("\n".join(blocks(page, "python")), {"__name__": "page"})
    for text in blocks(page, "csv"):
        Path("machine.csv").write_text(text)
    for text in blocks(page, "toml"):
        Plan(*read_experiment(experiment(text))[:4])
    for command in re.findall(r'dilated-jax ([^"#\n]*)', "".join(blocks(page, "sh"))):
        app.parse_args(shlex.split(command), exit_on_error=False)


def test_the_readme_shows_what_its_example_prints(capsys):
    exec("\n".join(blocks(README, "python")), {})
    printed, shown = capsys.readouterr().out, blocks(README, "text")[0]
    assert re.findall(r"[a-z*]+", printed) == re.findall(r"[a-z*]+", shown)
    cells = (np.array(re.findall(r"(\S+) ± (\S+)", text), float) for text in (printed, shown))
    (means, _), (expected, intervals) = (cell.T for cell in cells)
    assert (abs(means - expected) <= 2 * intervals).all()  # rounding can give another sample


def test_the_reference_has_every_public_name_and_explains_every_argument(monkeypatch):
    monkeypatch.undo()  # `scratch` replaces two of them
    reference = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    entries = [pkgutil.resolve_name(name) for name in re.findall(r"::: (dilated\S+)", reference)]
    for module in (dj, dj.adversaries, dj.kernels, dj.learners, dj.mdps):
        for name in module.__all__:
            public = getattr(module, name)
            assert inspect.ismodule(public) or any(public is entry for entry in entries), name
    for kind in (*LEARNERS, *ADVERSARIES):
        assert f"`{kind}`" in reference
    for entry in (
        *filter(inspect.isfunction, entries),
        dj.MDP,
        dj.ContinuousMDP,
        dj.Game,
        dj.Agent,
    ):
        for name in inspect.signature(entry).parameters:
            assert re.search(rf"^ +\**{name}: \S", entry.__doc__, re.MULTILINE), (entry, name)


class Hedge:
    def __init__(self, eta):
        self.eta = eta

    def init(self, problem, key):
        return jnp.zeros(problem.shape)

    def policy(self, problem, state):
        return dj.kernels.exponential_weights(state, self.eta)

    def update(self, problem, state, trajectory, episode, key):
        return state.at[0, trajectory.states, trajectory.actions].add(trajectory.losses), None


def tour_function(name, learner):
    """The entry point of that name, as a function from a number to a number."""
    mdp, kernels = dj.mdps.random(2, 2, 2), dj.kernels

    def key(x):
        return jax.random.key(jnp.int32(8 * x))

    def all_kernels(x):
        policy, (lower, upper) = jnp.full(mdp.shape, x), (x * mdp.transitions, mdp.transitions + x)
        return (
            kernels.interval_expectation(policy[0, 0], lower[0], upper[0]).sum()
            + kernels.occupancy_bounds(policy, lower, upper, mdp.start)[1].sum()
            + kernels.dilated_backup(policy, policy, lower, upper).sum()
            + kernels.geometric_resampling(policy, x).sum()
        )

    def game(x, method):
        game = dj.Game(mdp, learner(x), episodes=2)
        return game.policy(getattr(game, method)(game.init(key(x)), 2)[0]).sum()

    stepping = {"episodes": 1, "horizon": 2, "reward_range": (0, 1), "progress": False}
    return {
        "kernels": all_kernels,
        "Game.step": lambda x: game(x, "step"),
        "Game.advance": lambda x: game(x, "advance"),
        "simulate": lambda x: dj.simulate(key(x), mdp, learner(x), episodes=2).regret[-1],
        "run": lambda x: dj.run(mdp, learner(x), episodes=2).regret.values.sum(),
        "play": lambda x: dj.play("FrozenLake-v1", learner(x), **stepping).returns.sum(),
        "Agent": lambda x: dj.Agent(learner(x), dj.Problem.from_mdp(mdp, 2)).policy.sum(),
    }[name]


def test_each_cell_of_the_tours_last_table():
    mesh, runs = jax.sharding.Mesh(jax.devices()[:1], "runs"), jax.sharding.PartitionSpec("runs")
    sharded = functools.partial(jax.shard_map, mesh=mesh, in_specs=runs, out_specs=runs)

    def trace(name, way, learner):
        function = tour_function(name, learner)
        if way in ("vmap", "shard_map"):
            batch = jax.vmap(function)
            return jax.eval_shape(batch if way == "vmap" else sharded(batch), jnp.ones(2) / 2)
        return jax.eval_shape(getattr(jax, way)(function), 0.5)

    table = (ROOT / "docs/tour.md").read_text().split("## ")[-1]
    (_, *ways), *rows = (row.split(" | ") for row in re.findall(r"(?m)^\|(.*) \|$", table))
    assert len(rows) == 4
    for names, *cells in rows:
        for name, (way, cell) in itertools.product(
            re.findall(r"`(\S+)`", names), zip(ways, cells, strict=True)
        ):
            traced = functools.partial(trace, name, way.strip("`"))
            if cell != "no":
                traced(lambda x: dj.learners.QLearning(bonus_scale=x))
            if cell == "partly":
                traced(Hedge)
            if cell != "yes":
                with pytest.raises((dj.InputError, jax.errors.JAXTypeError)):
                    traced(lambda x: dj.learners.Tabular(eta=x))


def test_the_map_of_the_paper_names_real_functions():
    page = (ROOT / "docs/reference/paper.md").read_text()
    rows = re.findall(r"\| ([^|]*) \| `(\S+\.py)` \|", page)
    assert len(rows) > 15
    for names, file in rows:
        source = (ROOT / "dilated_jax" / file).read_text()
        for name in re.findall(r"(\w+)`", names):
            assert re.search(rf"(def|class) {name}\b", source), name


@pytest.mark.parametrize(
    "module", ["bellman", "intervals", "reach", "reach_bounds", "resampling", "weights"]
)
def test_docstring_examples(module):
    outcome = doctest.testmod(importlib.import_module(f"dilated_jax.kernels.{module}"))
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("frozen_lake", "reached the goal"),
        ("continuous_states", "Monte Carlo"),
        ("puddles", "drew"),
        ("lava_gap", "reached the goal"),
    ],
)
def test_an_example_runs(name, expected, capsys):
    runpy.run_path(f"{ROOT}/examples/{name}.py")
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize(
    ("path", "kinds"),
    [
        ("examples/switching.toml", {"tabular", "ucbvi"}),
        ("examples/taxi.toml", {"watchful"}),
        ("dilated_jax/experiment/demo.toml", {"tabular", "pomd", "predictive"}),
    ],
)
def test_a_shipped_experiment_file_is_sound(path, kinds):
    assert {group.learner.kind for group in Plan(*read_experiment(ROOT / path)[:4]).groups} == kinds


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_at_a_small_size(path):
    def has_a_plot(notebook):
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
        return any("image/png" in output.get("data", ()) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    assert has_a_plot(notebook)
    for cell in notebook.cells:
        cell.source = re.sub(r"EPISODES = [\d_]+", "EPISODES = 200", cell.source)
    assert has_a_plot(nbclient.execute(notebook, timeout=300))
