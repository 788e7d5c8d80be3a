"""A list of MDPs as one batch."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from players import Constant, interrupted
from test_simulate import Hedge

import dilated_jax as dj
from dilated_jax.adversaries import Adaptive, Switching
from dilated_jax.execution.plan import Plan, Settings
from dilated_jax.learners import UCBVI

DENSE = [dj.mdps.random(2, 3, 2, seed=seed) for seed in range(3)]
OPTIONS = {"episodes": 60, "seeds": 2, "records": 3, "dtype": "float64"}


def test_each_instance_is_measured_on_its_own_mdp():
    learner = Constant(np.random.default_rng(0).dirichlet(np.ones(2), (2, 3)))
    adversaries = [Switching(period=7), Adaptive()]
    results = dj.run(DENSE, learner, adversaries, **OPTIONS)
    assert results.regret.dims == ("learner", "adversary", "instance", "seed", "episode")
    for instance, mdp in enumerate(DENSE):
        alone = dj.run(mdp, learner, adversaries, **OPTIONS)
        assert "instance" not in alone.dims
        for name in ("regret", "learner_loss", "uniform_loss"):
            assert_allclose(results[name].sel(instance=instance), alone[name], atol=1e-9)


def test_instances_draw_their_own_numbers_and_resume(tmp_path):
    mdps = [DENSE[0], DENSE[1], DENSE[0]]
    results = dj.run(mdps, Hedge(), **OPTIONS)
    assert_allclose(results.regret.sel(instance=0), dj.run(DENSE[0], Hedge(), **OPTIONS).regret)
    assert len(np.unique(results.regret.isel(episode=-1))) == 6
    with interrupted(after=30):
        dj.run(mdps, Hedge(), out=tmp_path, **OPTIONS)
    with pytest.raises(dj.InputError, match="mdp"):
        dj.run(DENSE, Hedge(), out=tmp_path, resume=True, **OPTIONS)
    dj.run(mdps, Hedge(), out=tmp_path, resume=True, **OPTIONS)
    xr.testing.assert_equal(dj.load_results(tmp_path), results)


def test_a_sparse_instance_does_not_feel_the_others():
    grids = [dj.mdps.gridworld(6, 3, 4, slip=slip) for slip in (0.0, 0.3)]
    together = dj.run(grids, UCBVI(), **OPTIONS).regret.sel(instance=0)
    assert_allclose(together, dj.run(grids[0], UCBVI(), **OPTIONS).regret, atol=1e-9)


def test_tables_that_all_instances_share_are_named():
    with pytest.warns(UserWarning, match="same tables for every instance"):
        Plan(DENSE, [UCBVI()], [Switching(tables=3)], Settings(episodes=5))


@pytest.mark.parametrize(
    ("mdps", "message"),
    [
        ([DENSE[0], dj.mdps.random(2, 4, 2)], "instance 1 has states = 4"),
        ([DENSE[0], "lake"], "instance 1 is a str"),
        ([], "empty"),
    ],
)
def test_a_list_that_is_no_batch_is_refused_by_name(mdps, message):
    with pytest.raises(dj.InputError, match=message):
        dj.run(mdps, Hedge(), episodes=5)
