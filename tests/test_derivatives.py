"""The public kernels under JAX's transformations and strict modes, and what they refuse."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

from dilated_jax import InputError, kernels
from dilated_jax.batching.lanes import target_backend
from dilated_jax.kernels import plain


def cases(seed=0, H=4, S=3, A=2):
    """Each kernel with arguments that lie on no kink."""
    rng = np.random.default_rng(seed)
    truth, policy = rng.dirichlet(np.ones(S), (H, S, A)), rng.dirichlet(np.ones(A), (H, S))
    box = truth * rng.uniform(0.3, 0.9, truth.shape), truth + rng.uniform(0.05, 0.2, truth.shape)
    return {
        "greedy": (kernels.interval_expectation, (rng.normal(size=S), *box)),
        "bounds": (
            lambda *x: jax.numpy.stack(kernels.occupancy_bounds(*x)),
            (policy, *box, truth[0, 0, 0]),
        ),
        "backup": (
            lambda *x: kernels.dilated_backup(*x[:4], dilation=x[4]),
            (rng.random(policy.shape), policy, *box, np.float64(1.3)),
        ),
        "resampling": (
            kernels.geometric_resampling,
            (rng.uniform(-0.5, 0.5, (2, 67, 3)), np.float64(0.1)),
        ),
    }


def batch_of(name, size):
    return [np.stack(x) for x in zip(*(cases(seed)[name][1] for seed in range(size)), strict=True)]


@pytest.mark.parametrize("name", cases())
def test_both_modes_match_finite_differences_in_every_argument(float64, name):
    kernel, arguments = jax.jit(jax.vmap(cases()[name][0])), batch_of(name, 2)
    rng, step = np.random.default_rng(0), 1e-6
    weights = rng.normal(size=kernel(*arguments).shape)
    forward = jax.jit(lambda x, t: jax.jvp(kernel, x, t)[1])
    gradients = jax.jit(jax.grad(lambda x: (weights * kernel(*x)).sum()))(arguments)
    for i, gradient in enumerate(gradients):
        tangents = [rng.normal(size=x.shape) * (i == j) for j, x in enumerate(arguments)]
        up, down = (
            kernel(*(x + sign * step * t for x, t in zip(arguments, tangents, strict=True)))
            for sign in (1, -1)
        )
        slope = (up - down) / (2 * step)
        assert abs(slope).max() > 0.01
        assert_allclose(forward(arguments, tangents), slope, atol=1e-6)
        assert_allclose((gradient * tangents[i]).sum(), (weights * slope).sum(), atol=1e-5)


def test_a_whole_jacobian_takes_little_memory():
    kernel, arguments = cases(H=3)["backup"]
    jacobian = jax.jit(jax.jacfwd(kernel, range(5))).lower(*arguments).compile()
    assert jacobian.memory_analysis().temp_size_in_bytes < 1e6


@pytest.mark.parametrize("horizon", [3, 6, 7])
def test_targets_may_take_turns(monkeypatch, horizon):
    kernel, arguments = cases(H=horizon)["bounds"]
    monkeypatch.setattr(plain, "MOST_AT_ONCE", 8 * 18)
    with target_backend("gpu"):
        in_turns = jax.jit(kernel)(*arguments)
    assert_allclose(in_turns, jax.jit(kernel)(*arguments), atol=1e-6)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.parametrize("states", [3, 10])
def test_the_strict_modes_are_met(states, backend):
    strict = jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict")
    with strict[0], strict[1], target_backend(backend):
        for kernel, arguments in cases(S=states).values():
            batch = [np.stack([x, x]) for x in arguments]
            jax.eval_shape(jax.vmap(kernel), *batch)
            jax.eval_shape(jax.grad(lambda x, kernel=kernel: kernel(*x).sum()), arguments)
        jax.eval_shape(kernels.geometric_resampling, np.zeros((2, 20, 30)), 0)


_, (POLICY, LOWER, UPPER, START) = cases()["bounds"]


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        (UPPER / UPPER.sum(-1, keepdims=True), LOWER, r"lower\[.*\] is above upper"),
        (LOWER - 0.5, UPPER, "negative"),
        (LOWER * np.nan, UPPER, "NaN"),
        (LOWER, UPPER * np.inf, "not finite"),
        (UPPER, UPPER, "sums to more than 1"),
        (LOWER, LOWER, "sums to less than 1"),
    ],
)
def test_bounds_that_admit_no_distribution_are_refused(lower, upper, message):
    with pytest.raises(InputError, match=message):
        kernels.interval_expectation(START, lower, upper)
    with pytest.raises(InputError, match=message):
        kernels.occupancy_bounds(POLICY, lower, upper, START)
    with pytest.raises(InputError, match=message):
        kernels.dilated_backup(POLICY, POLICY, lower, upper)


def test_other_wrong_values_are_refused():
    with pytest.raises(InputError, match=r"policy\[0, 0\] is not a distribution"):
        kernels.occupancy_bounds(2 * POLICY, LOWER, UPPER, START)
    with pytest.raises(InputError, match="norm of at most 1"):
        kernels.geometric_resampling(np.full((1, 50, 1), 3.0), 0.1)
    with pytest.raises(InputError, match="gamma is -1"):
        kernels.geometric_resampling(np.ones((1, 50, 1)), -1)


def test_they_take_sharded_arguments():
    subprocess.run([sys.executable, __file__], check=True)


def check_on_two_devices(name):
    mesh, (kernel, arguments) = jax.make_mesh((2,), ("runs",)), cases()[name]
    runs, whole = PartitionSpec("runs"), PartitionSpec()
    sharded = jax.device_put(batch_of(name, 2), NamedSharding(mesh, runs))
    for mapped in range(len(arguments)):
        axes = [0 if i == mapped else None for i in range(len(arguments))]
        batched, specs = jax.vmap(kernel, axes), tuple(whole if a is None else runs for a in axes)
        given = (*arguments[:mapped], sharded[mapped], *arguments[mapped + 1 :])
        for way in (batched, jax.shard_map(batched, mesh=mesh, in_specs=specs, out_specs=runs)):
            with jax.set_mesh(mesh):
                jax.eval_shape(jax.grad(lambda x, way=way: way(*x).sum()), given)
            if mapped == 0:
                expected = jax.jit(batched)(*map(np.asarray, given))
                found = jax.jit(way)(*given)
                assert_allclose(found, expected, atol=1e-5)
                assert found.sharding.spec[0] == "runs"


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    for name in cases():
        check_on_two_devices(name)
