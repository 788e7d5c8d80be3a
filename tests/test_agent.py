"""Stepping a learner by hand: rewards, early ends, what is found on the way, and saved agents."""

import copy
import dataclasses
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dilated_jax as dj
from dilated_jax.learners import UCBVI, Predictive, Tabular, Uniform, Watchful
from dilated_jax.stepping import discoveries
from dilated_jax.storage import read_archive, write_archive

FIXTURE = Path(__file__).parent / "fixtures/agent_1"
H, S, A = 3, 40, 2


class Recorder:
    """Keeps what it was last shown. Its first state is a plain number, and it ignores masks."""

    def init(self, problem, key):
        return {"seen": 0, "key": key, "small": jnp.ones(2, jnp.bfloat16)}

    def policy(self, problem, state):
        return jnp.broadcast_to(jnp.array([0.25, 0.75]), problem.shape)

    def update(self, problem, state, trajectory, episode, key):
        return state | {"seen": (trajectory, problem.start), "key": key}, None


def rewarded(states=S, **options):
    options = {"start": "unknown", "stationary": True, "reward_range": (-1, 3)} | options
    return dj.Problem.from_sizes(H, states, A, 1000, **options)


def wander(agent, episodes, seed=0):
    """Random starts, moves, ends and rewards; a state divisible by 3 shows only action 1."""
    rng, played = np.random.default_rng(seed), []
    for _ in range(episodes):
        x = rng.integers(agent.problem.states - 1, size=rng.integers(1, H + 1))
        a = [agent.act(h, state, [state % 3 > 0, True]) for h, state in enumerate(x)]
        agent.learn(x, a, rewards=rng.uniform(-1, 1, len(x)) + (x + a) % 2)
        played += a
    return played


def test_actions_are_those_that_numpy_would_choose():
    agent, rng = (
        dj.Agent(Recorder(), dj.Problem.from_sizes(1, 1, 2, 1), 7),
        np.random.default_rng(7),
    )
    assert [agent.act(0, 0) for _ in range(99)] == [
        rng.choice(2, p=[0.25, 0.75]) for _ in range(99)
    ]


@pytest.mark.parametrize(
    ("extent", "reward", "loss", "idle"),
    [((-1, 3), 2, 0.25, 0.75), ((1, 4), 3, 0.25, 1), ((-4, -2), -3, 0.75, 0)],
)
def test_an_ended_episode_is_paid_nothing_in_a_state_of_its_own(extent, reward, loss, idle):
    agent = dj.Agent(Recorder(), rewarded(4, reward_range=extent))
    for first in (0, 2, 2, 2):
        agent.learn([first], [1], rewards=[reward])
    trajectory, start = agent.state["seen"]
    assert trajectory.states.tolist() == [2, 4, 4]
    assert trajectory.losses.tolist() == [loss, idle, idle]
    assert start.tolist() == [0.25, 0, 0.75, 0, 0]


def test_bad_episodes_are_refused_and_change_nothing():
    plain = dj.Agent(Uniform(), dj.Problem.from_sizes(H, 2, A, 5))
    agent = dj.Agent(Uniform(), rewarded(2, available=[[1, 0], [1, 1]]))
    for call, cause in [
        (lambda: plain.learn([0], [0], [0]), "1 steps.*reward_range"),
        (lambda: plain.learn([0] * 3, [0] * 3, rewards=[0] * 3), "give Problem.from_sizes a rew"),
        (lambda: agent.learn([0], [0], [0.5]), "rewards=..."),
        (lambda: agent.learn([0], [0], rewards=[3.1]), r"rewards\[0\] is 3.1, outside"),
        (lambda: agent.learn([0], [0], rewards=[np.nan]), "NaN"),
        (lambda: agent.learn([], [], rewards=[]), "no steps|empty"),
        (lambda: agent.learn([0, 1], [0], rewards=[0]), "states has shape"),
        (lambda: agent.learn([0] * 4, [0] * 4, rewards=[0] * 4), "stop it at the horizon"),
        (lambda: agent.learn([0, 2], [0, 0], rewards=[0, 0]), r"states\[1\] is 2"),
        (lambda: agent.learn([0], [1], rewards=[0]), "unavailable"),
        (lambda: agent.act(0, 2), "state is 2"),
        (lambda: agent.act(0, 0, [0, 0]), "allows no action"),
        (lambda: agent.act(0, 0, [0, 2]), "2 booleans"),
        (lambda: dj.Agent(SimpleNamespace(needs=["losses"]), rewarded()), "all the losses"),
        (lambda: rewarded(reward_range=(1, 0)), "least and the greatest"),
        (lambda: rewarded(available=[1, 1]), "available has shape"),
        (lambda: dj.Problem.from_sizes(1, 2, 1, 5, available=[[1], [0]]), "has no action"),
    ]:
        with pytest.raises(dj.InputError, match=cause):
            call()
    assert agent.episode == 0 and agent.policy[0].tolist() == [[1, 0], [0.5, 0.5], [1, 0]]


def test_a_policy_that_is_no_distribution_is_reported():
    agent = dj.Agent(Predictive(), dj.Problem.from_sizes(1, 1, 2, 1))
    agent.state = agent.state._replace(policy=agent.policy * np.nan)
    with pytest.raises(dj.DivergenceError):
        agent.act(0, 0)


@pytest.mark.parametrize("pooled", [True, False])
def test_slots_found_on_the_way_learn_what_a_full_table_does(pooled, monkeypatch):
    learner = Predictive(share_layers=pooled)
    sparse = dj.Agent(learner, rewarded())
    monkeypatch.setattr(discoveries, "MOST_DENSE_STATES", 100)
    dense = dj.Agent(learner, rewarded())
    assert wander(sparse, 60) == wander(dense, 60)
    assert sparse.problem.slots.spilt_pairs.size and dense.problem.slots is None
    assert_allclose(sparse.policy, dense.policy, atol=2e-3)
    assert not dense.policy[:, 0:S:3, 0][:, np.asarray(dense._found.shown)[0, 0:S:3, 1]].any()


@pytest.mark.parametrize("learner", [Predictive(optimism=0.5), Tabular(), Recorder()], ids=type)
def test_a_saved_or_copied_agent_goes_on_as_the_original(learner, tmp_path):
    agent = dj.Agent(learner, rewarded(S if isinstance(learner, Predictive) else 3), seed=2**40)
    wander(agent, 30)
    agent.save(tmp_path / "agent")
    own = learner if isinstance(learner, Recorder) else None
    twins = [dj.Agent.load(tmp_path / "agent", own)]
    twins += [copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))] if own else []
    actions = wander(agent, 20, seed=1)
    for twin in twins:
        assert wander(twin, 20, seed=1) == actions and twin.episode == 50
        assert jax.tree.all(jax.tree.map(lambda x, y: (x == y).all(), twin.state, agent.state))


def test_what_a_problem_knows_of_its_mdp_is_saved(tmp_path):
    needs = "stored_transitions", "slots", "features", "simulator"
    problem = dj.Problem.from_mdp(dj.mdps.deep_sea(5), 5, needs)
    dj.Agent(Uniform(), problem).save(tmp_path / "a")
    assert jax.tree.all(
        jax.tree.map(np.array_equal, dj.Agent.load(tmp_path / "a").problem, problem)
    )
    own = dataclasses.replace(problem, features=jax.tree_util.Partial(lambda h, x: 7))
    dj.Agent(Uniform(), own).save(tmp_path / "a")
    with pytest.raises(dj.InputError, match=r"your own features.*problem="):
        dj.Agent.load(tmp_path / "a")
    assert dj.Agent.load(tmp_path / "a", problem=own).problem.features(0, 0) == 7


def test_a_stored_agent_of_format_1_goes_on():
    agent, expected = dj.Agent.load(FIXTURE / "agent.npz"), np.load(FIXTURE / "expected.npz")
    assert_array_equal(wander(agent, 20, seed=1), expected["actions"])
    assert_allclose(agent.policy, expected["policy"], atol=1e-3)


def test_a_wrong_file_or_learner_is_named(tmp_path):
    path, data = tmp_path / "agent.npz", (FIXTURE / "agent.npz").read_bytes()

    def refused(cause, *arguments):
        with pytest.raises(dj.InputError, match=cause):
            dj.Agent.load(*arguments)

    refused("no such file", path)
    refused("no saved agent", FIXTURE.parent / "format_2/tabular/checkpoint.npz")
    refused("is predictive, not UCBVI", FIXTURE / "agent.npz", UCBVI())
    refused("had optimism = 0.5", FIXTURE / "agent.npz", Predictive())
    with jax.enable_x64(True):
        refused("jax_enable_x64 = False", FIXTURE / "agent.npz")
    middle = len(data) // 2
    for damaged in (b"", data[:middle], data[:middle] + bytes(range(200)) + data[middle + 200 :]):
        path.write_bytes(damaged)
        refused("damaged", path)
    header, arrays = read_archive(FIXTURE / "agent.npz", 1, "", holds="agent")
    with path.open("wb") as file:
        write_archive(file, header | {"format_version": 3}, arrays)
    refused("newer format", path)
    dj.Agent(Recorder(), rewarded()).save(path)
    refused("your own Recorder.*learner=", path)
    other = type("Other", (Recorder,), {"init": lambda *_: {"seen": np.zeros(3)}})
    refused("seen does not fit", path, other())


def test_entries_of_a_state_whose_names_collide_are_both_saved(tmp_path):
    class Nested:
        def init(self, problem, key):
            return {"a": {"b": np.ones(1)}, "a/b": np.zeros(1)}

    dj.Agent(Nested(), dj.Problem.from_sizes(1, 1, 2, 1)).save(tmp_path / "agent.npz")
    state = dj.Agent.load(tmp_path / "agent.npz", learner=Nested()).state
    assert (state["a"]["b"], state["a/b"]) == (1, 0)


class Unheld:
    """The same learner, which does not say when it holds its policy."""

    def __init__(self, learner):
        self.init, self.policy, self.update = learner.init, learner.policy, learner.update
        self.needs = learner.needs


@pytest.mark.parametrize(("learner", "states"), [(UCBVI(hold=True), S), (Watchful(hold=True), 3)])
def test_a_held_policy_is_not_fetched_again_and_changes_nothing(learner, states, tmp_path):
    agent, plain = (dj.Agent(x, rewarded(states)) for x in (learner, Unheld(learner)))
    assert wander(agent, 120) == wander(plain, 120)
    agent.save(tmp_path / "agent")
    state, policies = agent.state, []
    for seed in range(40):
        policies.append((agent.policy, plain.policy.copy()))
        assert wander(agent, 1, seed) == wander(plain, 1, seed)
    assert 1 < len({id(policy) for policy, _ in policies}) < 35
    loaded = dj.Agent.load(tmp_path / "agent")
    # What the user has read outlives the updates, which work in place.
    for pair in (*policies, *zip(*map(jax.tree.leaves, (state, loaded.state)), strict=True)):
        assert_allclose(*pair, atol=1e-5)
    for seed in range(40):
        wander(loaded, 1, seed)
    assert_array_equal(loaded.policy, agent.policy)


def test_ctrl_c_waits_for_the_end_of_an_update():
    class Interrupted(Recorder):
        def update(self, *arguments):
            signal.raise_signal(signal.SIGINT)
            return super().update(*arguments)

    agent, handler = dj.Agent(Interrupted(), rewarded(4)), signal.default_int_handler
    before = signal.signal(signal.SIGINT, handler)
    with pytest.raises(KeyboardInterrupt):
        agent.learn([2], [1], rewards=[0])
    assert signal.signal(signal.SIGINT, before) is handler
    assert agent.episode == 1 and agent.state["seen"][0].states[0] == 2


ELSEWHERE = """
import jax, dilated_jax as dj
from dilated_jax.batching.lanes import on_cpu

cpu, other = jax.devices()
jax.config.update("jax_default_device", other)
jax.default_backend = lambda: "gpu"

class Checked(dj.learners.Uniform):
    def update(self, problem, state, *rest):
        assert on_cpu()
        return super().update(problem, state, *rest)

agent = dj.Agent(Checked(), dj.Problem.from_sizes(1, 1, 2, 9))
agent.learn([0], [agent.act(0, 0, [0, 1])], [0])
agent.save("agent.npz")
with jax.transfer_guard_device_to_device("disallow"):
    played = dj.play("FrozenLake-v1", Checked(), episodes=2, horizon=2, reward_range=(0, 1))
for x in (agent, dj.Agent.load("agent.npz", Checked()), played.agent):
    arrays = [a for a in jax.tree.leaves((x.state, x.problem)) if isinstance(a, jax.Array)]
    assert arrays and all(array.devices() == {cpu} for array in arrays)
"""


def test_an_agent_stays_on_the_cpu_when_another_device_is_the_default(tmp_path):
    """A second CPU device stands in for the accelerator."""
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", ELSEWHERE], check=True, cwd=tmp_path, env=variables)
