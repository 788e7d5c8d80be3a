"""What an accelerator's forms must keep to. `make check-accelerators` asks the real compilers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose

import dilated_jax as dj
from benchmarks.operations import count
from dilated_jax import learners
from dilated_jax.batching.lanes import target_backend
from dilated_jax.execution.pieces import fit
from dilated_jax.execution.plan import Plan, Settings
from dilated_jax.execution.program import Program
from dilated_jax.kernels.gamma import gammas
from dilated_jax.kernels.sums import add_at

DENSE, SPARSE = dj.mdps.random(20, 3, 2), dj.mdps.gridworld(7, 4, 5)
HELD = learners.Watchful(hold=True, outcomes=True)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def most_waits(jaxpr):
    """A GPU waits at each branch, and at each test of a loop of unknown length."""
    waits = 0
    for equation in jaxpr.eqns:
        inside = max(map(most_waits, jaxprs_in_params(equation.params)), default=0)
        own = {"while": math.inf, "cond": 1}.get(equation.primitive.name, 0)
        waits += own + inside * equation.params.get("length", 1)
    return waits


def batch(mdp, learner, episodes=40):
    def regret(seed):
        return dj.simulate(jax.random.key(seed), mdp, learner, episodes=episodes, records=1).regret

    return jax.vmap(regret), np.arange(3)


@pytest.mark.parametrize(
    ("mdp", "learner"),
    [
        (DENSE, learners.Tabular()),
        (DENSE, learners.POMD()),
        (DENSE, learners.Watchful()),
        (DENSE, learners.QLearning(restart=10)),
        (SPARSE, learners.Predictive()),
        (SPARSE, learners.UCBVI(share_layers=True)),
        (SPARSE, learners.PSRL(hold=True)),
        (SPARSE, HELD),
    ],
    ids=lambda x: getattr(x, "kind", ""),
)
def test_an_episode_waits_only_for_its_own_loop_and_adds_in_a_fixed_order(mdp, learner):
    function, seeds = batch(mdp, learner)
    with target_backend("gpu"):
        found = list(equations(jax.make_jaxpr(function)(seeds).jaxpr))
    (episodes,) = (equation for equation in found if equation.primitive.name == "while")
    assert most_waits(episodes.params["body_jaxpr"].jaxpr) == 0
    assert not episodes.params["cond_jaxpr"].out_avals[0].shape  # or sharded runs would vote
    for equation in (equation for equation in found if equation.primitive.name == "scatter-add"):
        assert equation.params["unique_indices"] or equation.outvars[0].aval.dtype.kind != "f"


@pytest.mark.parametrize("learner", [HELD, learners.PSRL(hold=True)], ids=["watchful", "psrl"])
def test_a_gpus_forms_give_the_cpus_run(float64, learner):
    with target_backend("gpu"):
        function, seeds = batch(SPARSE, learner)
        theirs = jax.jit(function)(seeds)
    assert_allclose(theirs, jax.jit(batch(SPARSE, learner)[0])(seeds), rtol=1e-9)


@pytest.mark.parametrize("terms", [0, 1, 2, 37])
def test_terms_that_meet_are_all_added(terms):
    rng = np.random.default_rng(terms)
    table, values = rng.random((2, 3), "f"), rng.random((4, terms), "f")
    places = np.minimum(rng.integers(0, 12, (4, terms)), 5)
    with target_backend("gpu"):
        found = jax.jit(jax.vmap(add_at, (None, 0, 0)))(table, places, values)
    expected = [np.bincount(*run, minlength=6) for run in zip(places, values, strict=True)]
    assert_allclose(found, table + np.reshape(expected, (4, 2, 3)), rtol=1e-6)


def test_a_fixed_number_of_proposals_draws_the_same_gammas():
    shapes = jnp.linspace(0, 3, 5000)
    with target_backend("gpu"):
        theirs = jax.jit(gammas)(jax.random.key(0), shapes)
    assert_allclose(theirs, jax.jit(gammas)(jax.random.key(0), shapes), rtol=1e-5, atol=1e-30)


def test_a_tpu_gets_small_pieces_and_a_warning_of_its_float64(float64):
    settings = Settings(episodes=10, seeds=80_000, dtype="float64", memory_gb=16)
    plan = Plan(DENSE, [learners.Uniform()], [dj.adversaries.Fixed()], settings)
    function, seeds = batch(DENSE, learners.Uniform())
    with target_backend("tpu"), pytest.warns(RuntimeWarning, match="emulates float64"):
        assert 500 < fit(Program(plan, plan.groups[0])) / jax.device_count() <= 1024
        jax.eval_shape(function, seeds)


def test_waits_and_arithmetic_are_counted():
    def halve(x):
        return lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)

    # The slower run takes 4 steps, and so 5 tests.
    assert count(jax.vmap(halve), np.array([3, 16], "f")) == (5, 8)
