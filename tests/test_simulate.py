"""The pure form, and adversaries that remember."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from players import interrupted
from test_feedback import NOISY

import dilated_jax as dj
from dilated_jax.adversaries import Fixed, Stochastic
from dilated_jax.batching.lanes import target_backend
from dilated_jax.learners import POMD, LinearQ, Predictive, Tabular, Uniform

MDP = dj.mdps.random(2, 3, 2, seed=1)
KEYS = jax.vmap(jax.random.key)(np.arange(2, dtype=np.uint32))


@dataclasses.dataclass(frozen=True)
class Hedge:
    rate: float = 0.1

    def init(self, problem, key):
        return {"sums": jnp.zeros(problem.shape), "seen": 0}

    def policy(self, problem, state):
        return dj.kernels.exponential_weights(state["sums"], self.rate)

    def update(self, problem, state, trajectory, episode, key):
        x, a, losses = trajectory
        sums = state["sums"].at[jnp.arange(len(x)), x, a].add(losses)
        return {"sums": sums, "seen": state["seen"] + losses.mean()}, None


class Grudge:
    """Charges for the pairs that were visited most."""

    def prepare(self, mdp, episodes):
        return mdp.losses[0]

    def init(self, data, key):
        return {"visits": jnp.zeros(data.shape, jnp.int32), "mood": jax.random.uniform(key)}

    def losses(self, data, round):
        share = round.memory["visits"] / (round.episode + 1)
        return (data + share * round.memory["mood"]) / 2

    def update(self, data, round, trajectory):
        visited = jnp.arange(len(data)), trajectory.states, trajectory.actions
        return round.memory | {"visits": round.memory["visits"].at[visited].add(1)}


@pytest.mark.parametrize(
    ("mdp", "feedback"), [(NOISY, "sampled"), (dj.mdps.gridworld(6, 3, 4), "bernoulli")]
)
def test_a_key_gives_the_run_of_that_seed(float64, mdp, feedback):
    options = {"episodes": 70, "records": 3, "feedback": feedback}
    outcome = jax.jit(jax.vmap(lambda key: dj.simulate(key, mdp, Hedge(), **options)))(KEYS)
    results = dj.run(mdp, Hedge(), seeds=2, dtype="float64", **options).squeeze()
    for name in ("regret", "learner_loss", "best_loss", "final_policy"):
        assert_allclose(getattr(outcome, name), results[name], atol=1e-9)
    assert outcome.memory is None


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda **o: Tabular(transitions="known", **o), "eta"),  # which sets gamma too
        (POMD, "delta"),
        (Hedge, "rate"),
    ],
)
def test_traced_constants_mean_what_options_do(make, name):
    def policy(learner, **options):
        game = dj.Game(MDP, learner, episodes=50)
        return game.init(KEYS[0], **options), game

    def learnt(value):
        state, game = policy(make(), constants={name: value})
        return state.learner, game.policy(state._replace(learner=spread(state.learner)))

    def spread(state):
        return jax.tree.map(lambda x: x + jnp.arange(2) if x.shape == MDP.shape else x, state)

    traced = jax.jit(jax.vmap(learnt))(jnp.array([0.5, 0.02]))
    state, game = policy(make(**{name: 0.02}))
    plain = state.learner, game.policy(state._replace(learner=spread(state.learner)))
    jax.tree.map(lambda x, y: assert_allclose(x[1], y, rtol=1e-5), traced, plain)
    assert any((x[0] != x[1]).any() for x in jax.tree.leaves(traced))


def test_it_is_one_program_without_host_calls_and_a_loop_of_ones_own_agrees():
    def regret(key, optimism):
        options = {"episodes": 40, "records": 1, "constants": {"optimism": optimism}}
        return dj.simulate(key, MDP, Predictive(), Grudge(), **options)

    sweep = jax.jit(jax.vmap(jax.vmap(regret, (0, None)), (None, 0)))
    arguments = jax.random.key_data(KEYS), jnp.array([0.3, 3.0])
    with target_backend("gpu"):
        text = jax.export.export(sweep, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert not re.search(r"callback|optimization_barrier", text)
    outcome = sweep(*arguments)
    assert len(np.unique(outcome.regret)) == 4

    game = dj.Game(MDP, Predictive(optimism=3), Grudge(), episodes=40)
    state, episodes = jax.lax.scan(game.step, game.init(KEYS[1]), length=40)
    assert_allclose(episodes.expected_loss.sum(), outcome.learner_loss[1, 1], rtol=1e-5)
    assert (state.memory["visits"] == outcome.memory["visits"][1, 1]).all()


def test_a_memory_is_batched_resumed_and_reported(float64, tmp_path):
    def run(**options):
        adversaries = [Stochastic(), Grudge(), Fixed()]
        options |= {"episodes": 60, "seeds": 2, "records": 3, "dtype": "float64"}
        return dj.run(MDP, Hedge(), adversaries, **options)

    results = run()
    outcome = jax.vmap(lambda key: dj.simulate(key, MDP, Hedge(), Grudge(), episodes=60, records=3))
    expected, grudge = outcome(KEYS), results.sel(adversary="Grudge").squeeze()
    assert_allclose(grudge.regret, expected.regret, atol=1e-9)
    assert_allclose(grudge.memory_visits, expected.memory["visits"])
    assert (grudge.memory_visits.values.sum((2, 3)) == 60).all()
    assert len(np.unique(grudge.memory_mood)) == 2
    assert results.memory_mood.sel(adversary=["fixed", "stochastic"]).isnull().all()
    with interrupted(after=30):
        run(out=tmp_path)
    run(out=tmp_path, resume=True)
    xr.testing.assert_equal(dj.load_results(tmp_path), results)


def test_an_adversary_without_memory_is_treated_as_it_was():
    class Old:
        def prepare(self, mdp, episodes):
            self.update()

        def update(self):
            self.level = 0.25

        def losses(self, data, round):
            _episode, _key, policy, _occupancy = round
            return self.level + 0 * policy

    assert dj.run(MDP, Uniform(), Old(), episodes=2, seeds=1, records=1).learner_loss.item() == 1


class Forgetful(Grudge):
    init = None


class Growing(Grudge):
    def update(self, data, round, trajectory):
        return round.memory | {"mood": trajectory.losses}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": 0}, "one key"),
        ({"key": KEYS}, "use jax.vmap"),
        ({"mdp": [MDP]}, "mdp is a list"),
        ({"learner": Tabular(eta=[0.1, 0.2])}, "sweep"),
        ({"constants": {"etta": 0.1}}, "did you mean 'eta'"),
        ({"constants": {"eta": -1.0}}, "greater than 0"),
        ({"constants": {"eta": jnp.ones(2)}}, "one number"),
        ({"adversary": Forgetful()}, "no init"),
        ({"adversary": Growing()}, r"init gives state\['mood'\] the shape \(\)"),
        ({"episodes": 0}, "episodes"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    arguments = {"key": KEYS[0], "mdp": MDP, "learner": Tabular(), "episodes": 5} | changes
    with pytest.raises(dj.InputError, match=message):
        dj.simulate(**arguments)


def test_an_option_that_sets_sizes_cannot_be_traced():
    game = dj.Game(dj.mdps.low_rank(2, 3, 2, 2), LinearQ(preset="paper"), episodes=5)
    with pytest.raises(dj.InputError, match="gamma cannot be traced here"):
        jax.eval_shape(lambda gamma: game.init(KEYS[0], {"gamma": gamma}), 0.5)
