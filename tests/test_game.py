"""`Game` and `simulate` under JAX's own transformations."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_simulate import Grudge, Hedge

import dilated_jax as dj
from dilated_jax.adversaries import Switching
from dilated_jax.learners import UCBVI, Predictive, QLearning, Tabular, Uniform
from dilated_jax.simulation import match

MDP = dj.mdps.random(2, 3, 2, seed=1)
KEYS = jax.vmap(jax.random.key)(np.arange(6, dtype=np.uint32))


def regret(key, rate=0.5):
    return dj.simulate(key, MDP, Hedge(rate), Switching(period=9), episodes=40, records=2).regret


def test_nested_and_tiled_batches_give_each_run_its_own_value(float64, monkeypatch):
    monkeypatch.setattr(match, "LANES", {np.inf: 4})  # 18 runs: five tiles, the last one padded
    rates = jnp.array([0.1, 0.5, 2.0])
    batch = jax.jit(jax.vmap(jax.vmap(regret, (0, None)), (None, 0)))(KEYS, rates)
    alone = jax.jit(regret)
    assert_allclose(batch, [[alone(key, rate) for key in KEYS] for rate in rates], atol=1e-9)
    assert len(np.unique(batch)) == batch.size


def test_advance_is_so_many_steps_even_if_the_runs_of_a_batch_differ_in_how_many(float64):
    game = dj.Game(MDP, Hedge(0.5), Grudge(), episodes=70)

    def in_two(key, count):
        state, early = game.advance(game.init(key), count)
        state, late = game.advance(state, 70 - count)
        return state, early, late

    def by_steps(key):
        return jax.lax.scan(game.step, game.init(key), length=70)

    counts = np.array([0, 33, 5, 33, 70, 1])
    state, early, late = jax.jit(jax.vmap(in_two))(KEYS, counts)
    stepped, episodes = jax.jit(jax.vmap(by_steps))(KEYS)
    assert_allclose(state.learner["sums"], stepped.learner["sums"], atol=1e-9)
    assert (state.episode == 70).all()
    for run, count in enumerate(counts):
        assert_allclose(early.learner_loss[run], episodes.expected_loss[run, :count].sum())
        assert_allclose(late.losses[run], episodes.losses[run, count:].sum(0))
    for wrong in (-1, 2.5):
        with pytest.raises(dj.InputError, match="episodes"):
            game.advance(game.init(KEYS[0]), wrong)


@pytest.mark.parametrize("mapped", [False, True])
def test_without_jit_it_is_traced_and_compiled_once(mapped, monkeypatch):
    traces, advance = [], match.Match.advance
    monkeypatch.setattr(match.Match, "advance", lambda *a: traces.append(1) or advance(*a))

    def final(keys, seed):
        def one(key):
            return dj.simulate(key, dj.mdps.random(2, 2, 2, seed=seed), QLearning(), episodes=9)

        return jax.vmap(one)(keys).regret[0, -1] if mapped else one(keys[0]).regret[-1]

    outcomes = [final(KEYS[:2], 0), final(KEYS[2:4], 0), final(KEYS[:2], 1)]
    assert len(traces) == 1 and len(np.unique(outcomes)) == 3


def test_continuous_states_give_the_run_of_that_seed():
    mdp, options = dj.mdps.continuous_low_rank(2), {"episodes": 30, "records": 2}
    outcome = jax.jit(jax.vmap(lambda key: dj.simulate(key, mdp, Uniform(), **options)))(KEYS[:2])
    results = dj.run(mdp, Uniform(), seeds=2, **options).squeeze()
    assert_allclose(outcome.regret, results.regret, atol=1e-3)
    assert outcome.final_policy is None


def test_derivatives_are_right_or_refused(float64):
    def final(rate):
        return regret(KEYS[0], rate)[-1]

    slope = (jax.jit(final)(0.5 + 1e-6) - jax.jit(final)(0.5 - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.jacfwd(final))(0.5), slope, rtol=1e-5)
    with pytest.raises(dj.InputError, match=r"use jax\.jacfwd"):
        jax.eval_shape(jax.grad(final), 0.5)
    for derivative in (jax.grad, jax.jacfwd):
        paper = derivative(lambda x: dj.simulate(KEYS[0], MDP, Tabular(eta=x), episodes=3)[0][-1])
        with pytest.raises(dj.InputError, match="no derivative"):
            jax.eval_shape(paper, 0.1)


SHARDED = """
import jax, numpy as np, dilated_jax as dj
from jax.sharding import AxisType, NamedSharding, PartitionSpec
mdp, runs = dj.mdps.random(2, 2, 2), PartitionSpec("runs")
batch = jax.vmap(lambda key: dj.simulate(key, mdp, dj.learners.QLearning(), episodes=20).regret)
keys = jax.random.split(jax.random.key(0), 4)
expected = jax.jit(batch)(keys)
for kind in AxisType.Auto, AxisType.Explicit:
    mesh = jax.make_mesh((2,), ("runs",), axis_types=(kind,))
    placed = jax.device_put(keys, NamedSharding(mesh, runs))
    for function in batch, jax.shard_map(batch, mesh=mesh, in_specs=runs, out_specs=runs):
        found = jax.jit(function)(placed)
        np.testing.assert_allclose(found, expected, atol=1e-5)
        assert found.sharding.spec[0] == "runs"
"""


def test_sharded_keys_and_shard_map_give_the_plain_values():
    subprocess.run(
        [sys.executable, "-c", SHARDED], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    )


def deterministic(seed):
    rng = np.random.default_rng(seed)
    return dj.MDP(np.eye(8)[rng.integers(8, size=(3, 8, 2))], rng.random((3, 8, 2)))


def test_the_transitions_change_in_mid_run_within_a_stack_and_not_outside_it(float64):
    def after_the_change(before, after):
        first, second = (dj.Game(mdp, UCBVI(), episodes=400) for mdp in (before, after))
        _, sums = second.advance(first.advance(first.init(KEYS[0]), 200)[0], 200)
        return sums.learner_loss - second.best_loss(sums.losses)

    mdps = [deterministic(0), deterministic(1)]
    with pytest.raises(dj.InputError, match=r"one mdps\.stack"):
        jax.eval_shape(lambda: after_the_change(*mdps))
    stack = dj.mdps.stack(mdps)
    assert stack[0].dynamics.sparse
    # Traced transitions are dense, so this twin has no slots to misread.
    twins = jax.jit(lambda *arrays: after_the_change(*(dj.MDP(*pair) for pair in arrays)))
    expected = twins(*((mdp.transitions, mdp.losses[0]) for mdp in mdps))
    assert_allclose(after_the_change(stack[0], stack[1]), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"learner": UCBVI()}, "its learner"),
        ({"learner": Tabular(transitions="known")}, "option transitions"),
        ({"mdp": dj.mdps.random(2, 4, 2)}, "sizes"),
        ({"mdp": dj.MDP(MDP.transitions, MDP.losses, available=np.eye(2)[[0, 1, 0]] > 0)}, "avail"),
        ({"adversary": Grudge()}, "memory"),
    ],
)
def test_a_state_is_refused_where_it_would_mean_something_else(changes, message):
    arguments = {"mdp": MDP, "learner": Tabular(), "episodes": 5}
    state = jax.eval_shape(dj.Game(**arguments).init, KEYS[0])
    with pytest.raises(dj.InputError, match=message):
        jax.eval_shape(dj.Game(**arguments | changes).step, state)


def test_pooled_counts_and_a_states_own_options_are_not_passed_over():
    def move(before, after):
        games = [dj.Game(*arguments, episodes=5) for arguments in (before, after)]
        jax.eval_shape(games[1].step, jax.eval_shape(games[0].init, KEYS[0]))

    layered = dj.mdps.random(3, 3, 2)
    stationary = dj.MDP(layered.transitions[0], layered.losses[0, 0], horizon=3)
    with pytest.raises(dj.InputError, match="pools"):
        move((stationary, Predictive()), (layered, Predictive()))
    with pytest.warns(UserWarning, match="keeps its own bonus_scale"):
        move((stationary, QLearning()), (layered, QLearning(bonus_scale=0.123)))
    with pytest.warns(UserWarning, match="keeps its own bonus_scale"):
        jax.eval_shape(lambda x: move((MDP, QLearning()), (MDP, QLearning(bonus_scale=x))), 0.1)
