"""Dynamic regret and full information, against NumPy."""

import itertools
import pickle

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dilated_jax as dj
from dilated_jax.adversaries import Fixed, Recorded
from dilated_jax.execution.runner import Runner
from dilated_jax.experiment import folder
from dilated_jax.learners import Predictive, Tabular, Trajectory, Uniform
from dilated_jax.learners.builtin import needs_of

RNG = np.random.default_rng(0)
AVAILABLE = np.array([[True, True], [False, True]])
MDP = dj.MDP(
    RNG.dirichlet([1, 1], (2, 2)),
    RNG.random((2, 2)),
    horizon=2,
    available=AVAILABLE,
    axes="state action next",
)
LOSSES = RNG.random((6, 2, 2, 2))
SMALL = {"episodes": 6, "seeds": 2, "records": 3}


def q_of(policy, losses):
    later = (policy[1] * losses[1]).sum(-1)
    return np.stack([losses[0] + MDP.transitions[0] @ later, losses[1]])


def loss_of(policy, losses):
    return MDP.start @ (policy[0] * q_of(policy, losses)[0]).sum(-1)


def least(losses):
    policies = (np.eye(2)[[[a, 1], [b, 1]]] for a, b in itertools.product((0, 1), repeat=2))
    return min(loss_of(policy, losses) for policy in policies)


def test_dynamic_regret_is_against_each_episodes_own_best_policy():
    results = dj.run(MDP, Uniform(), [Recorded(sequence=LOSSES), Fixed()], dynamic=True, **SMALL)
    uniform = np.broadcast_to(AVAILABLE / AVAILABLE.sum(-1, keepdims=True), MDP.shape)
    expected = np.cumsum([loss_of(uniform, table) - least(table) for table in LOSSES])[1::2]
    changing, fixed = (results.isel(learner=0, adversary=i) for i in (0, 1))
    assert_allclose(changing["dynamic_regret"], [expected] * 2, 1e-5)
    assert expected[-1] > changing["regret"].max() + 0.1
    assert_array_equal(fixed["dynamic_regret"], fixed["regret"])
    assert dj.summarize(results).dynamic_regret[0] == pytest.approx(expected[-1], 1e-5)
    assert [x.get_ylabel() for x in dj.plot(results).axes] == ["regret", "dynamic regret"] * 2


def test_against_fixed_losses_dynamic_regret_runs_the_same_program(monkeypatch):
    plain = dj.run(MDP, Uniform(), **SMALL)
    monkeypatch.setattr(jax.stages.Lowered, "compile", None)
    results = dj.run(MDP, Uniform(), dynamic=True, **SMALL)
    assert "dynamic_regret" not in plain
    assert_array_equal(results["dynamic_regret"], plain["regret"])


def test_dynamic_regret_of_changing_losses_needs_a_finite_mdp():
    mdp = dj.mdps.continuous_low_rank()
    with pytest.raises(dj.InputError, match="finite MDP"):
        dj.run(mdp, Uniform(), dj.adversaries.Switching(), dynamic=True, **SMALL)


def test_a_file_of_instances_with_dynamic_regret_resumes(experiment, tmp_path, monkeypatch):
    text = """episodes = 6\nseeds = 2\nrecords = 3\nInstances = 3\ndynamic = true
    mdp = { kind = "random", horizon = 2, states = 2, actions = 2, seed = 7 }
    adversary.kind = "stochastic"\nlearner.kind = "uniform"\n"""
    mdps = [dj.mdps.random(2, 2, 2, seed=seed) for seed in (7, 8, 9)]
    whole = dj.run(mdps, Uniform(), dj.adversaries.Stochastic(), dynamic=True, **SMALL)
    chunks, out = Runner.chunks, tmp_path / "out"

    def failing(runner):
        yield from itertools.islice(chunks(runner), 2)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Runner, "chunks", failing)
        patch.setattr(folder.Folder, "save_if_due", folder.Folder.save)
        dj.run_experiment(experiment(text), out=out)
    with pytest.raises(dj.InputError, match="differs in: dynamic"):
        dj.run_experiment(experiment(text.replace("true", "false")), out=out, resume=True)
    assert dj.run_experiment(experiment(text), out=out, resume=True).equals(whole)
    row = pd.read_csv(out / "summary.csv").iloc[0]
    assert (row.instances, row.seeds) == (3, 2)
    assert row.dynamic_regret == pytest.approx(whole["dynamic_regret"][..., -1].mean())


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ('instances = 2\nmdp.kind = "river_swim"', "this MDP has none"),
        ('instances = 2\nmdp.file = "m.npz"', "this MDP has none"),
        ('instances = 0\nmdp.kind = "random"', "instances = 0"),
        ('instances = 2\nmdp = { kind = "random", seed = [1, 2] }', "keep one"),
        ('instances = 2\nmdp = { kind = "random", instances = 2 }', "given twice"),
    ],
)
def test_instances_that_cannot_be_made_are_refused(lines, cause, experiment):
    with pytest.raises(dj.InputError, match=cause):
        dj.run_experiment(experiment(f'episodes = 6\nlearner.kind = "uniform"\n{lines}'))


class Informed(Tabular):
    needs = ("losses",)

    def estimate(self, step):
        return step.model.q_values(step.table, step.policy)


class InformedByLayer(Predictive):
    needs = ("losses",)

    def estimate_loss(self, step):
        return step.table


class FollowTheLeader:
    needs = ("losses",)

    def init(self, problem, key):
        return jnp.zeros(problem.shape)

    def policy(self, problem, state):
        return jax.nn.softmax(-state, where=problem.available)

    def update(self, problem, state, trajectory, episode, key):
        return state + trajectory.table, None


def softmax(scores):
    weights = np.exp(-scores) * AVAILABLE
    return weights / weights.sum(-1, keepdims=True)


def test_a_learner_that_needs_the_losses_gets_each_episodes_table():
    learners = [FollowTheLeader(), Informed(eta=1, bonus_scale=0, transitions="known")]
    final = dj.run(MDP, learners, Recorded(sequence=LOSSES), **SMALL)["final_policy"][:, 0, 0]
    scores = np.zeros(MDP.shape)
    for table in LOSSES:
        scores += q_of(softmax(scores), table)
    assert_allclose(final, [softmax(LOSSES.sum(0)), softmax(scores)], atol=1e-5)
    game = dj.Game(MDP, FollowTheLeader(), Recorded(sequence=LOSSES), episodes=6)
    assert_allclose(jax.jit(game.step)(game.init(jax.random.key(0)))[0].learner, LOSSES[0], 1e-6)
    dj.check_learner(FollowTheLeader(), MDP)


def test_the_parts_of_predictive_get_one_layer_of_the_table():
    learner, problem = InformedByLayer(), dj.Problem.from_mdp(MDP, 6)
    first, key, steps = jnp.int32(0), jax.random.key(0), np.zeros(2, np.int32)
    seen = Trajectory(steps, steps, LOSSES[0, :, 0, 0]).with_table(LOSSES[0])
    update = jax.jit(lambda x: learner.update(problem, learner.init(problem, key), x, first, key))
    _, estimates = update(pickle.loads(pickle.dumps(seen))._replace(actions=steps))
    assert_allclose(estimates.q[1], LOSSES[0, 1], atol=1e-6)
    assert needs_of(learner) == {"slots", "losses"}


def test_without_that_need_nothing_reaches_the_table():
    met = []

    class Prying(Tabular):
        def update(self, problem, state, trajectory, episode, key):
            met.append(len(jax.tree.leaves(trajectory)) == 3 and not hasattr(trajectory, "table"))
            return super().update(problem, state, trajectory, episode, key)

        def estimate(self, step):
            met.append(step.table is None)
            return super().estimate(step)

    jax.eval_shape(lambda: dj.simulate(jax.random.key(0), MDP, Prying(), episodes=6))
    assert met and all(met)


def test_a_live_environment_has_no_table_to_give():
    with pytest.raises(dj.InputError, match="all the losses"):
        dj.play(
            gymnasium.make("FrozenLake-v1"), Informed(), episodes=6, horizon=2, reward_range=(0, 1)
        )
