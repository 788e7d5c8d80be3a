import numpy as np
import pytest
from numpy.testing import assert_allclose

import dilated_jax as dj
from benchmarks.baseline import run_c
from benchmarks.linear import GAMMA, literal
from study import cells, dilation, ingredients, outside, paper, tuning
from study.common import ranked
from study.opponents import trap
from study.parts import PARTS
from study.zoom import zoom

# In their quick form, the parts of one family differ in name alone.
FAMILIES = {getattr(part, "func", part): name for name, part in PARTS.items()}


@pytest.mark.parametrize("part", FAMILIES.values())
def test_a_part_runs_in_quick_mode_and_its_tables_are_kept(part, tmp_path):
    tables = list(PARTS[part](tmp_path, True))
    assert tables and all(table.size for _, table in tables)
    assert not any(table.map(lambda cell: "nan" in cell).any(axis=None) for _, table in tables)
    (tmp_path / "parts").mkdir()
    cells.store(tmp_path / "parts" / f"{part}.csv", tables)
    kept = dict(cells.tables(tmp_path / "parts" / f"{part}.csv"))
    assert all(kept[title].values.tolist() == table.values.tolist() for title, table in tables)
    cells.gather(tmp_path, list(PARTS))
    assert (tmp_path / "scoreboard.png").exists() == part.startswith("defaults")


def test_the_search_goes_beyond_its_first_range():
    def score(settings, seeds):
        return np.array([abs(np.log(x["a"] / 900)) + abs(np.log(x["b"] * 3)) for x in settings])

    assert tuning.search(score, {"a": 1, "b": 1}) == pytest.approx({"a": 900, "b": 1 / 3})


def test_the_search_keeps_the_default_if_the_others_were_only_lucky():
    def score(settings, seeds):
        return np.array([0.1 if x["a"] == 1 else float(0 not in seeds) for x in settings])

    assert tuning.search(score, {"a": 1}) == {"a": 1}


def test_zooming_finds_the_deeper_basin_through_noise_and_beyond_its_range():
    rng = np.random.default_rng(0)

    def score(settings, number):
        a, b = np.log([[x["a"], x["b"]] for x in settings]).T
        basins = np.minimum(1 + np.hypot(a, b), np.hypot(a - np.log(130), b - np.log(0.1)))
        return basins + rng.normal(0, 0.1, len(a))

    best = zoom(score, {"a": (0.01, 100), "b": (0.01, 100)}, [64] * 4)
    assert best == pytest.approx({"a": 130, "b": 0.1}, rel=0.2)


def test_tuned_constants_are_carried_to_other_lengths_by_their_powers():
    learner = paper.CarriedLinearMDP(tuned_at=1000, eta=1, beta=0.8, exploration=0.4, N=8)
    problem = dj.Problem.from_mdp(dj.mdps.feature_lock(2), 4096 * 1000, learner.needs)
    c = learner.resolve(problem)
    assert (c.eta, c.beta, c.exploration) == pytest.approx((1 / 8, 0.8 / 64, 0.4 / 16))


@pytest.mark.parametrize(
    ("turns", "loss"),
    [({}, 0), ({0: 1}, 0.7), ({1: 1, 3: 2}, 1), ({10: 1}, 1), ({11: 2}, 1), ({12: 1, 13: 2}, 0)],
)
def test_the_road_has_its_lure_detours_lock_and_hall(turns, loss):
    mdp, state, total = dilation.Road(detour=0.5, toll=0).mdp(), 0, 0
    for h in range(16):
        action = turns.get(h, 0)
        total += mdp.losses[0, h, state, action]
        state = mdp.transitions[h, state, action].argmax()
    assert total == pytest.approx(loss)


def test_the_outside_tasks_have_their_published_sizes():
    assert (outside.grid().shape, outside.five_rooms().shape) == ((50, 100, 4), (30, 129, 4))
    assert outside.grid().transitions[0, 0, 1, [1, 10]] == pytest.approx([0.8, 0.2])


def test_the_best_and_those_within_noise_of_it_are_marked():
    cells = ranked({"best": [1, 2, 3, 2], "close": [3, 2, 1, 3], "far": [9, 8, 9, 8]})
    assert [cell.startswith("**") for cell in cells.values()] == [True, True, False]


def test_the_trap_defeats_ucbvi_but_not_policy_optimization():
    learners = [dj.learners.UCBVI(), dj.learners.Tabular()]
    results = dj.run(dj.mdps.random(1, 1, 2), learners, trap(20_000), episodes=20_000)
    ucbvi, tabular = dj.summarize(results).relative_regret
    assert ucbvi > 1 and tabular < 0.3


def test_algorithm_1_with_the_backed_up_estimator_and_no_bonus_is_pomd():
    options = {"eta": 0.05, "gamma": 0.01, "transitions": "known"}
    learners = [ingredients.BackedUp(bonus_scale=0, **options), dj.learners.POMD(**options)]
    regret = dj.run(dj.mdps.random(), learners, episodes=100, seeds=2, dtype="float64").regret
    assert_allclose(regret[0], regret[1])


@pytest.mark.parametrize("d", [4, 32])
def test_the_compiled_resampling_loop_is_a_fair_rival(d):
    features = np.random.default_rng(0).dirichlet(np.ones(d), (4, 8)).astype("f")
    theirs = run_c("resampling.c", {"D": d, "N": 8}, features.tobytes(), 4, GAMMA)
    assert theirs["checksum"] == pytest.approx(sum(map(literal, features)).sum(), rel=1e-4)
