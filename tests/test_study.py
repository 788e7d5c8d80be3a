import numpy as np
import pytest

import dilated_jax as dj
from benchmarks.baseline import run_c
from benchmarks.linear import GAMMA, literal
from study import cost, linear, locks, rates, tournament


@pytest.mark.parametrize(
    "part", [rates.rates, locks.locks, tournament.tournament, cost.cost, linear.linear]
)
def test_a_part_runs_in_quick_mode(part, tmp_path):
    ((_, table),) = part(tmp_path, quick=True)
    assert table.size and not table.map(lambda cell: "nan" in cell).any(axis=None)


def test_the_fitted_exponent_of_a_power_is_exact():
    assert rates.exponent({T: 3 * T**0.5 for T in (10, 100, 1000, 5000)}) == "0.50 ± 0.00"


def test_the_trap_defeats_ucbvi_but_not_policy_optimization():
    mdp, episodes = dj.mdps.random(1, 1, 2), 20_000
    adversary = dj.adversaries.Recorded(sequence=tournament.trap(mdp, episodes))
    learners = [dj.learners.UCBVI(), dj.learners.Tabular()]
    ucbvi, tabular = dj.summarize(
        dj.run(mdp, learners, adversary, episodes=episodes)
    ).relative_regret
    assert ucbvi > 1 and tabular < 0.3


def test_the_compiled_resampling_loop_is_a_fair_rival():
    features = np.random.default_rng(0).dirichlet(np.ones(4), (4, 8)).astype("f")
    theirs = run_c("resampling.c", {"D": 4, "N": 8}, features.tobytes(), 4, GAMMA)
    assert theirs["checksum"] == pytest.approx(sum(map(literal, features)).sum(), rel=1e-4)
