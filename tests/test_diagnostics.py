import numpy as np
import pytest
from numpy.testing import assert_allclose
from players import Constant
from reference.programs import expected_loss, q_values

import dilated_jax as dj
from dilated_jax.adversaries import Switching
from dilated_jax.learners import Tabular, Uniform
from dilated_jax.mdps.planning import best_policy

MDP = dj.mdps.random(3, 3, 2, seed=7)


@pytest.fixture(scope="module")
def results():
    learners = [
        Tabular(name="paper", preset="paper"),
        Tabular(name="no bonus", bonus_scale=0),
        Tabular(name="overconfident", confidence_scale=0.001),
        Uniform(),
    ]
    options = {"episodes": 4000, "seeds": 4, "records": 8, "dtype": "float64", "diagnostics": True}
    return dj.run(MDP, learners, Switching(period=700), **options)


def test_without_a_bonus_the_three_terms_sum_to_the_regret(results):
    """The performance-difference identity, at records whose comparators differ."""
    run = results.sel(learner="no bonus")
    assert_allclose(run.bias_1 + run.bias_2 + run.reg_term, run.regret, atol=1e-7)


def test_under_paper_the_lemma_and_its_conditions_hold(results):
    run = results.sel(learner="paper")
    assert (run.transitions_in_set == 1).all()
    assert 0 < run.max_eta_q.min() <= run.max_eta_q.max() <= 1 / 2
    assert 0 < run.max_eta_b.min() <= run.max_eta_b.max() <= 1 / (2 * 3)
    assert (run.premise_lhs <= run.allowance + run.premise_rhs).all()
    # The lemma is deterministic: it holds with the least o(T) that makes its premise true.
    assert (run.regret <= run.premise_lhs - run.premise_rhs + run.conclusion_rhs).all()
    assert (run.conclusion_rhs >= 3 * run.bonus_value * 0.99).all()


def test_what_does_not_hold_or_apply_is_marked(results):
    assert (results.transitions_in_set.sel(learner="overconfident") == 0).all()
    assert results.allowance.sel(learner="no bonus").isnull()
    assert results[["bias_1", "max_eta_q"]].sel(learner="uniform").isnull().all().to_array().all()


def test_they_leave_the_run_alone_and_are_absent_when_off(results):
    options = {"episodes": 4000, "seeds": 4, "records": 8, "dtype": "float64"}
    plain = dj.run(MDP, Tabular(preset="paper"), Switching(period=700), **options)
    assert_allclose(plain.regret[0], results.regret.sel(learner="paper"), rtol=1e-9)
    assert "bias_1" not in plain


def test_each_term_matches_its_definition_on_known_estimates():
    rng = np.random.default_rng(0)
    policy, (q, bonus) = rng.dirichlet(np.ones(2), (3, 3)), rng.random((2, 3, 3, 2))
    dilated = q_values(MDP, policy, bonus, 4 / 3)

    learner = Constant(policy, dj.learners.Estimates(policy, q, bonus, dilated))
    run = dj.run(MDP, learner, episodes=1, seeds=1, diagnostics=True).squeeze()
    star = best_policy(MDP, MDP.losses[:1])[1][0]
    reach = np.asarray(dj.kernels.occupancy(star, MDP.transitions, MDP.start)).sum(
        -1, keepdims=True
    )
    true_q = q_values(MDP, policy, MDP.losses[0])
    expected = {
        "bias_1": (reach * policy * (true_q - q)).sum(),
        "bias_2": (reach * star * (q - true_q)).sum(),
        "reg_term": (reach * (policy - star) * (q - dilated)).sum(),
        "premise_lhs": (reach * (policy - star) * (true_q - dilated)).sum(),
        "premise_rhs": expected_loss(MDP, star, bonus) + (reach * policy * dilated).sum() / 3,
        "bonus_value": expected_loss(MDP, policy, bonus),
        "conclusion_rhs": 3 * expected_loss(MDP, policy, bonus),
    }
    for name, value in expected.items():
        assert_allclose(run[name], value, atol=1e-5, err_msg=name)
