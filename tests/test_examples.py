"""The examples, against independent answers."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
from numpy.testing import assert_allclose
from reference.programs import paths
from scipy.optimize import linprog

import dilated_jax as dj

EXAMPLES = Path(__file__).parent.parent / "examples"


def example(name):
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


def test_primal_and_dual_solve_the_linear_programme():
    run = example("constrained")
    (H, S, A), loss, cost = run.mdp.shape, np.ravel(run.loss), np.ravel(run.cost)
    flows = np.kron(np.eye(H * S), np.ones(A))
    for h in range(1, H):
        arriving = run.mdp.transitions[h - 1].reshape(S * A, S).T
        flows[h * S : (h + 1) * S, (h - 1) * S * A : h * S * A] -= arriving
    balance = {"A_eq": flows, "b_eq": np.pad(run.mdp.start, (0, (H - 1) * S))}
    best = linprog(loss, [cost], [run.BUDGET], **balance).fun
    assert best > linprog(loss, **balance).fun + 0.05  # the budget binds
    found = np.ravel(run.occupancy)
    assert_allclose([found @ loss, found @ cost], [best, run.BUDGET], atol=0.01)


def test_imitation_finds_the_experts_occupancy():
    run = example("imitation")
    expected = np.zeros(run.mdp.shape)
    for chance, x, a in paths(np.asarray(run.expert_policy), run.mdp.transitions, run.mdp.start):
        expected[np.arange(len(x)), x, a] += chance
    assert_allclose(run.occupancy, expected, atol=0.015)  # 3 standard errors of the demonstrations


def test_the_zero_sum_players_near_the_value_of_the_matrix_game():
    run = example("zero_sum")

    def pure_occupancies(mdp):
        tables = np.zeros((2**4, *mdp.shape))
        for table, choices in zip(tables, np.ndindex(2, 2, 2, 2), strict=True):
            policy = np.eye(2)[np.reshape(choices, (2, 2))]
            for chance, x, a in paths(policy, mdp.transitions, mdp.start):
                table[np.arange(len(x)), x, a] += chance
        return tables

    def paid(firsts, seconds):
        return np.einsum("ihxa,hxayb,jhyb->ij", firsts, run.price, seconds)

    rows, columns = map(pure_occupancies, run.mdps)
    first, second = (np.mean(x, 0, keepdims=True) for x in (run.firsts, run.seconds))
    value = 1 / -linprog(-np.ones(16), paid(rows, columns).T, np.ones(16)).fun
    low, high = paid(rows, second).min(), paid(first, columns).max()
    assert low - 1e-4 <= value <= high + 1e-4 and high - low < 0.01
    assert_allclose(run.gap, high - low, atol=1e-4)


def test_a_delayed_learner_waits_and_then_learns():
    run = example("delayed")
    regret = run.results["regret"].mean("seed").squeeze()
    uniform = (run.results["uniform_loss"] - run.results["best_loss"]).mean("seed").squeeze()
    assert_allclose(regret[1].sel(episode=200), uniform[1].sel(episode=200), 1e-4)
    assert regret[0, -1] < regret[1, -1] < 0.25 * uniform[1, -1]


def test_the_total_loss_alone_is_enough_to_learn():
    run = example("total_loss")
    assert dj.summarize(run.results).relative_regret[0] < 0.25
    learner, problem, key = run.TotalLoss(), dj.Problem.from_mdp(run.mdp, 100), jax.random.key(0)
    steps = np.zeros(3, np.int32)

    def after(losses):
        seen = dj.learners.Trajectory(steps, steps, losses)
        return learner.update(problem, learner.init(problem, key), seen, 0, key)[0].policy

    first, last, nothing = map(jax.jit(after), np.array([[1.0, 0, 0], [0, 0, 1], [0, 0, 0]]))
    assert (first == last).all() and (first != nothing).any()


def test_full_information_beats_bandit_feedback():
    full, bandit = dj.summarize(example("full_information").results).itertuples()
    assert full.regret < bandit.regret / 2 and full.dynamic_regret > full.regret
