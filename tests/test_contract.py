"""What every batched learner must do."""

import json
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from players import interrupted

import dilated_jax as dj
from dilated_jax import kernels
from dilated_jax.adversaries import Stochastic
from dilated_jax.batching.lanes import target_backend
from dilated_jax.execution.plan import Plan, Settings
from dilated_jax.execution.program import Program
from dilated_jax.experiment import folder
from dilated_jax.experiment.file import LEARNERS

MDP = dj.mdps.low_rank(2, 3, 3, 3, seed=11)
RUN = {"episodes": 1500, "seeds": 2, "records": 5}
RATES = {"eta": 0.011, "gamma": 0.05}
MODEL = {**RATES, "delta": 1e-6, "confidence_scale": 0.3, "preset": "paper"}
LINEAR = {**RATES, "beta": 0.05, "bonus_scale": 0, "dilation": 5}

# For each kind: small sizes, and another value for each option that does not change the program.
CASES = {
    "tabular": ({}, {**MODEL, "bonus_scale": 1, "dilation": 5}),
    "predictive": (
        {},
        {
            **{"prediction": False, "adaptive_rate": False, "eta": 0.011, "rate_scale": 1},
            **{"gamma_scale": 1, "optimism": 1, "bonus_scale": 0, "dilation": 1},
        },
    ),
    "watchful": ({}, {"doubt_scale": 2, "sharpness": 3, "exploration": 3, "threshold": 1}),
    "psrl": ({}, {"data_weight": 9, "move_prior": 1, "loss_prior": 3, "preset": "paper"}),
    "q_learning": ({"restart": 800}, {"bonus_scale": 0.001, "delta": 1e-9, "preset": "paper"}),
    "pomd": ({}, MODEL),
    "uob_reps": ({}, {**MODEL, "tolerance": 0.1}),
    "ucbvi": ({}, {"bonus_scale": 0.05, "delta": 1e-9, "preset": "paper"}),
    "uniform": ({}, {}),
    "linear_q": ({"N": 64, "exploratory_policy": "uniform"}, {**LINEAR, "exploration": 0.5}),
    "linear_mdp": (
        {"N": 24, "M0": 6, "N0": 5, "eta": 1},
        {**LINEAR, "exploration": 0.5, "alpha": 0.1, "xi": 0},
    ),
    "linear_predictive": (
        {"sample_size": 32, "epoch": 16},
        {"eta_scale": 0.2, "gamma_scale": 9, "beta": 5, "ridge": 3, "forgetting": 0.2}
        | {"prediction": False, "bonus_scale": 0, "dilation": 5},
    ),
    "lsvi_ucb": ({"sample_size": 32, "epoch": 16}, {"beta": 3, "ridge": 9, "preset": "paper"}),
}


def entrants(kind):
    sizes, changes = CASES[kind]
    variants = [LEARNERS[kind](**sizes | {key: value}, name=key) for key, value in changes.items()]
    return [LEARNERS[kind](**sizes, name="default"), *variants]


@pytest.fixture(scope="module", params=LEARNERS)
def played(request):
    return request.param, dj.run(MDP, entrants(request.param), Stochastic(), **RUN)


def test_it_learns_and_its_policies_are_distributions(played):
    kind, results = played
    assert (results.final_policy >= 0).all()
    assert_allclose(results.final_policy.sum("action"), 1, atol=1e-5)
    relative = dj.summarize(results).relative_regret[0]
    assert relative == pytest.approx(1, abs=1e-4) if kind == "uniform" else relative < 0.8
    if kind == "uob_reps":
        assert 0 < results.solver_residual[0].max() <= 1.1e-5


def test_every_option_changes_the_result(played):
    regret = played[1].regret
    for name in regret.learner.values[1:]:
        assert not np.allclose(regret.sel(learner=name), regret[0], rtol=1e-6), name


def test_simulate_plays_the_same_run_with_a_traced_option(played):
    kind, results = played
    sizes, changes = CASES[kind]
    name = next((k for k, v in changes.items() if type(v) is float), None)

    def regret(key, constants):
        options = {"episodes": RUN["episodes"], "records": RUN["records"], "constants": constants}
        return dj.simulate(key, MDP, LEARNERS[kind](**sizes), Stochastic(), **options).regret

    pure = jax.jit(regret)(jax.random.key(1), {name: changes[name]} if name else {})
    # Later on, a rounding may have flipped a draw.
    assert_allclose(pure[0], results.regret.sel(learner=name or "default")[0, 1, 0], rtol=1e-3)


def test_it_resumes_to_the_identical_result(played, tmp_path):
    kind, unbroken = played
    with interrupted(after=600):
        dj.run(MDP, entrants(kind), Stochastic(), **RUN, out=tmp_path)
    assert folder.read_checkpoint(tmp_path / "checkpoint.npz")[0].episode == 600
    resumed = dj.run(MDP, entrants(kind), Stochastic(), **RUN, out=tmp_path, resume=True)
    xr.testing.assert_equal(resumed, unbroken)


@pytest.mark.parametrize("kinds", np.array_split(list(LEARNERS), 3), ids="-".join)
def test_they_give_the_same_under_the_compiler_settings_of_users(kinds, experiment, tmp_path):
    text = (
        'episodes = 100\nseeds = 16\nrecords = 2\ndtype = "float64"\n'
        'mdp = { kind = "low_rank", horizon = 2, states = 3, actions = 2, dimension = 3 }\n'
    )
    for kind in kinds:
        text += f'[[learner]]\nkind = "{kind}"\n'
        text += "".join(f"{key} = {json.dumps(x)}\n" for key, x in CASES[kind][0].items())
    path = experiment(text)
    command = [sys.executable, "-m", "dilated_jax", "run", path, "--out", tmp_path / "out"]
    subprocess.run(command, env=os.environ | {"XLA_FLAGS": ""}, check=True, capture_output=True)
    assert_allclose(dj.load_results(tmp_path / "out").regret, dj.run_experiment(path).regret, 1e-5)


def assert_fit_for_accelerators(function, *arguments):
    with target_backend("gpu"):
        text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(
            *arguments
        ).mlir_module()
    assert not re.search(r"custom_call @\S*callback", text)
    assert "optimization_barrier" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def chunk_of(mdp, learner, **settings):
    plan = Plan(
        mdp, [learner], [Stochastic(), dj.adversaries.Adaptive()], Settings(**RUN, **settings)
    )
    program = Program(plan, plan.groups[0])

    def play(shared, inputs):
        return program.chunk(shared, program.begin(shared, inputs), *np.int32([0, 100]))[1][0][
            "learner_loss"
        ]

    arrays, structure = jax.tree.flatten((program.shared, program.inputs(np.zeros((1, 2), int))))
    return lambda *arrays: play(*jax.tree.unflatten(structure, arrays)), *map(np.asarray, arrays)


@pytest.mark.parametrize("kind", LEARNERS)
def test_its_chunk_lowers_for_cuda_and_tpu(kind):
    assert_fit_for_accelerators(*chunk_of(dj.mdps.low_rank(4, 8, 2, 3), entrants(kind)[0]))


def test_no_cpu_chunk_calls_lapack():
    """Batched LAPACK calls deadlock when every core is a device."""
    wide, learners = dj.mdps.low_rank(2, 3, 2, 30), dj.learners
    for learner in (learners.LinearQ(inverse="exact"), entrants("linear_mdp")[0]):
        function, *arguments = chunk_of(wide, learner)
        assert "custom_call @lapack" not in jax.jit(function).lower(*arguments).as_text()


def test_the_other_chunks_lower_too():
    pooled = dj.learners.UCBVI(share_layers=True, bonus=["hoeffding", "bernstein"]).expand()
    for learner in (dj.learners.Watchful(), dj.learners.PSRL(), *pooled):
        assert_fit_for_accelerators(*chunk_of(dj.mdps.gridworld(8, 5, 5), learner))
    continuous = dj.mdps.continuous_low_rank(2)
    assert_fit_for_accelerators(*chunk_of(continuous, entrants("linear_mdp")[0]))
    assert_fit_for_accelerators(
        *chunk_of(MDP, dj.learners.LinearQ(inverse="exact", bonus="expected"))
    )
    assert_fit_for_accelerators(*chunk_of(MDP, dj.learners.Tabular(), diagnostics=True))


@pytest.mark.parametrize(
    ("mdp", "learner"),
    [
        (dj.mdps.random(4, 3, 2), dj.learners.Tabular(confidence_scale=0.01)),
        (dj.mdps.gridworld(7, 4, 5), dj.learners.Predictive()),
    ],
)
def test_the_accelerator_chunk_gives_the_cpu_result(float64, mdp, learner):
    function, *arguments = chunk_of(mdp, learner)
    with target_backend("gpu"):
        theirs = jax.jit(function)(*arguments)
    assert_allclose(theirs, jax.jit(function)(*arguments), rtol=1e-10)


def test_every_kernel_lowers_for_cuda_and_tpu():
    policy, rows, start = np.ones((4, 3, 2), "f"), np.ones((4, 3, 2, 3), "f"), np.ones(3, "f")
    calls = {
        "interval_expectation": (start, rows, rows),
        "occupancy": (policy, rows, start),
        "occupancy_bounds": (policy, rows, rows, start),
        "dilated_backup": (policy, policy, rows, rows),
        "geometric_resampling": (np.ones((2, 70, 3), "f"), np.float32(0.1)),
        "exponential_weights": (policy, np.float32(0.1)),
    }
    assert {*calls, "exponential_weights_update"} == set(kernels.__all__)
    for name, arguments in calls.items():
        assert_fit_for_accelerators(jax.vmap(getattr(kernels, name)), *(x[None] for x in arguments))
    optimizer = kernels.exponential_weights_update(0.1)
    assert_fit_for_accelerators(lambda p: optimizer.update(p, optimizer.init(p), p), policy)
