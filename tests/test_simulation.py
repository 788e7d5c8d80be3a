import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from players import Constant
from reference.programs import best_by_enumeration, expected_loss, paths

import dilated_jax as dj
from dilated_jax.adversaries import Adaptive, Drifting, Fixed, Stochastic, Switching
from dilated_jax.execution import program
from dilated_jax.execution.plan import Plan, Settings
from dilated_jax.execution.runner import Runner, totals
from dilated_jax.kernels.sums import add
from dilated_jax.learners import LinearQ, Tabular, Uniform
from dilated_jax.learners.problem import as_arrays
from dilated_jax.simulation import compiler, finite_world
from dilated_jax.simulation.feedback import Mean

BASE = dj.mdps.random(3, 2, 2, seed=3)
MDP = dj.MDP(BASE.transitions, BASE.losses, start=[0.3, 0.7])
POLICY = np.random.default_rng(0).dirichlet(np.ones(2), (3, 2))


def test_regret_is_exact_at_every_record():
    def ramp(episode, key, policy):
        return MDP.losses[0] * episode / 50 + policy * (1 - episode / 50)

    results = dj.run(
        MDP, Constant(POLICY), [Switching(period=7), ramp], episodes=50, seeds=2, records=4
    )
    assert results.episode.values.tolist() == [12, 25, 37, 50]
    sequences = {
        "switching": MDP.losses[np.arange(50) // 7 % 2],
        "ramp": np.array([ramp(t, None, POLICY) for t in range(50)]),
    }
    for name, losses in sequences.items():
        for t in results.episode.values:
            record, total = results.sel(adversary=name, episode=t), losses[:t].sum(0)
            played, best = expected_loss(MDP, POLICY, total), best_by_enumeration(MDP, total)
            assert_allclose(record.learner_loss, played, rtol=1e-6)
            assert_allclose(record.regret, played - best, atol=1e-4)
            assert_allclose(
                record.uniform_loss, expected_loss(MDP, 0 * POLICY + 0.5, total), rtol=1e-6
            )


def test_low_rank_evaluation_is_exact_too():
    mdp = dj.mdps.low_rank(3, 20, 2, 3)
    assert finite_world.FiniteWorld(mdp, Mean()).environment().transitions.measures.shape == (
        2,
        3,
        20,
    )
    results = dj.run(mdp, Uniform(), episodes=3, seeds=1)
    assert_allclose(results.learner_loss, results.uniform_loss, rtol=1e-6)


def test_trajectories_have_their_probabilities():
    count, tables = 40_000, as_arrays(finite_world.FiniteWorld(MDP, Mean()).environment())
    uniforms = jax.random.uniform(jax.random.key(0), (count, 6))
    walk = jax.jit(jax.vmap(tables.walk, (None, None, 0), 1))
    states, actions, losses = map(np.asarray, walk(POLICY, MDP.losses[0], uniforms))
    assert_allclose(losses, MDP.losses[0][np.arange(3)[:, None], states, actions], rtol=1e-6)
    for chance, x, a in paths(POLICY, MDP.transitions, MDP.start):
        seen = ((x == states.T) & (a == actions.T)).all(1).mean()
        assert abs(seen - chance) < 4.5 * np.sqrt(chance / count)


def test_a_sweep_over_adversaries_is_one_program_and_no_run_feels_its_neighbours(monkeypatch):
    traces, chunk = [], program.Program.chunk
    counted = functools.wraps(chunk)(lambda *a: traces.append(1) or chunk(*a))
    monkeypatch.setattr(program.Program, "chunk", counted)
    learners = [Tabular(eta=[0.01, 0.03], gamma=[0.1, 0.2]), Tabular(name="paper", preset="paper")]
    adversaries = [Fixed(), Stochastic(), Drifting(), Adaptive()]
    together = dj.run(MDP, learners, adversaries, episodes=300, seeds=9, records=3)
    assert len(traces) == 1
    assert together.eta.values[:4].tolist() == [0.01, 0.01, 0.03, 0.03]
    alone = dj.run(
        MDP, Tabular(eta=0.03, gamma=0.1), Stochastic(), episodes=300, seeds=[7], records=30
    )
    within = together.sel(learner="tabular eta=0.03, gamma=0.1", adversary="stochastic", seed=7)
    assert_allclose(alone.regret.squeeze()[9::10], within.regret, rtol=1e-4)
    assert together.regret.isel(episode=-1).std("seed").min() > 0


def test_a_batch_over_the_memory_limit_runs_in_pieces():
    options = {"episodes": 200, "seeds": 5, "records": 2, "dtype": "float64"}
    plan = Plan(MDP, [Tabular()], [Fixed()], Settings(**options, memory_gb=1e-5))
    assert Runner(plan).piece_sizes < [5]
    whole, pieces = (dj.run(MDP, Tabular(), **options, memory_gb=limit) for limit in (None, 1e-5))
    assert_allclose(pieces.regret, whole.regret, rtol=1e-10)
    assert_allclose(pieces.final_policy, whole.final_policy, atol=1e-10)


def test_the_tuned_options_change_nothing_and_are_not_needed(monkeypatch):
    mdp, learner = dj.mdps.random(5, 9, 2), Tabular(confidence_scale=0.01)
    options = {"episodes": 200, "seeds": 3, "records": 2, "dtype": "float64"}
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        tuned = dj.run(mdp, learner, **options)
    monkeypatch.setitem(compiler.CPU_OPTIONS, "xla_cpu_withdrawn_option", True)
    with pytest.warns(RuntimeWarning, match="slower"):
        plain = dj.run(mdp, learner, **options)
    assert_allclose(tuned.regret, plain.regret, rtol=1e-10)
    assert tuned.final_policy.dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_float32_sums_and_counts_do_not_stall():
    def step(_, pair):
        return add(*pair, {"x": jnp.float32(0.1)})

    zero = {"x": jnp.float32(0)}
    sums, excess = jax.lax.fori_loop(0, 20_000_000, step, (zero, zero))
    assert_allclose(totals(sums, jax.tree.map(np.asarray, excess), {})["x"], 2e6, rtol=1e-7)
    agent = dj.Agent(Tabular(), dj.Problem.from_sizes(1, 1, 1, episodes=10))
    model = agent.state.model
    agent.state = agent.state._replace(model=model._replace(visits=model.visits + 2**24))
    agent.learn([0], [0], [0])
    assert agent.state.model.visits.item() == 2**24 + 1


def test_a_divergence_names_the_learner_and_the_seed():
    learners = [Tabular(name="sound"), Tabular(name="wild", bonus_scale=3e38)]
    with pytest.raises(dj.DivergenceError, match=r"learner 'wild' diverged .* seed 11"):
        dj.run(MDP, learners, episodes=200, seeds=[11, 12])


@pytest.mark.parametrize(
    ("learner", "adversary", "error", "message"),
    [
        (
            Constant(2 * POLICY),
            lambda t, key, policy: policy,
            dj.DivergenceError,
            "not a distribution",
        ),
        (Constant(POLICY[0]), None, dj.InputError, r"policy has shape \(2, 2\)"),
        (
            Uniform(),
            lambda t, key, policy: policy * t,
            dj.InputError,
            r"'lambda'.*outside \[0, 1\]",
        ),
        (Uniform(), lambda t, key, policy: jnp.ones(5), dj.InputError, r"shape \(5,\)"),
        (Uniform, None, dj.InputError, "no learner"),
        (Uniform(), "fixed", dj.InputError, "no adversary"),
        (LinearQ(exploratory_policy=lambda h, x: jnp.ones(2)), None, dj.InputError, "sums to 2"),
        (LinearQ(simulator_budget=5), None, dj.InputError, "no effect"),
        ([Uniform(), Uniform()], None, dj.InputError, "own name"),
    ],
)
def test_bad_players_are_named(learner, adversary, error, message):
    with pytest.raises(error, match=message):
        dj.run(MDP, learner, adversary, episodes=10, seeds=1)


def test_sizes_past_the_limits_are_refused_with_an_estimate():
    with pytest.raises(dj.InputError, match=r"results would take about .* GB"):
        dj.run(MDP, Uniform(), episodes=10**9, records=10**9, seeds=1000)
    with pytest.raises(dj.InputError, match=r"one seed of learner 'tabular' would take about"):
        dj.run(MDP, Tabular(), episodes=10, memory_gb=1e-7)
    with pytest.raises(dj.InputError, match=r"S = 1000000.* GB"):
        dj.mdps.random(states=10**6)
    for family in (dj.mdps.random, dj.mdps.low_rank, dj.mdps.continuous_low_rank):
        for size in ("horizon", "tables"):
            with pytest.raises(dj.InputError, match="GB"):
                family(**{size: 1e12})


def test_an_mdp_that_is_not_linear_gets_a_warning_with_the_residual():
    mdp = dj.MDP(np.ones((1, 1, 2, 1)), [[0.2, 0.8]], features=np.ones((1, 2, 1)))
    with pytest.warns(UserWarning, match="residual is 0.3 in the losses"):
        Plan(mdp, [LinearQ()], [Fixed()], Settings(episodes=10))


def test_monte_carlo_regret_is_within_its_error_of_the_exact_one():
    finite = dj.mdps.low_rank(2, 4, 3, 3, seed=1)
    table = jnp.asarray(finite.features)
    weights = np.linalg.pinv(finite.features.reshape(2, -1, 3)) @ finite.losses.reshape(2, 2, -1, 1)

    def simulator(key, h, x, action):
        return jax.random.categorical(key, jnp.log(finite.transitions)[h, x.astype(int), action])

    twin = dj.ContinuousMDP(lambda h, x: table[h, x.astype(int)], simulator, 0, weights[..., 0])
    options = {"episodes": 1000, "seeds": 32, "records": 1}
    exact = dj.run(finite, Uniform(), Switching(), **options).regret.mean()
    others = [Stochastic(tables=3), Adaptive(), Drifting()]
    results = dj.run(twin, Uniform(), [Switching(), *others], **options).sel(adversary="switching")
    error = results.regret_standard_error.mean()
    assert abs(results.regret.mean() - exact) < 2 * error < 0.2 * exact
    assert 0.6 < results.regret.std() / error < 1.3
    band = dj.summarize(results.expand_dims("adversary")).regret_ci95.item()
    assert band > 1.96 * results.comparator_standard_error.mean()
    assert "least-squares value iteration" in results.attrs["comparator"]
