import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dilated_jax as dj
from dilated_jax.batching.one_kernel import AVAILABLE, joined
from dilated_jax.learners import Tabular
from dilated_jax.simulation import compiler

pytestmark = pytest.mark.skipif(not AVAILABLE, reason="this JAX gets no single kernels")
MARK = "xla_cpu_small_call"


def test_a_tiny_batch_is_one_kernel_with_the_same_results(monkeypatch):
    def run():
        players = Tabular(confidence_scale=0.05), dj.adversaries.Stochastic()
        options = {"episodes": 1000, "seeds": 1, "records": 4, "dtype": "float64"}
        return dj.run(dj.mdps.random(3, 2, 2), *players, **options)

    def keep(*arguments, build=compiler.compile_joined):
        programs.append(build(*arguments))
        return programs[-1]

    programs = []
    monkeypatch.setattr(compiler, "compile_joined", keep)
    as_one = run()
    monkeypatch.setattr("dilated_jax.execution.program.waits_for_kernels", lambda *_: False)
    as_many = run()
    assert [MARK in program.as_text() for program in programs] == [True]
    assert_allclose(as_one.regret, as_many.regret, rtol=1e-9)


def test_a_loop_with_a_sort_stays_several_kernels():
    values = jnp.array([3.0, 1.0, 2.0])
    program = compiler.compile_joined(jax.jit(lambda x: joined(jnp.sort)(x)), values)
    assert MARK not in program.as_text() and np.array_equal(program(values), [1, 2, 3])


def test_one_layer_whose_tables_of_moves_are_empty_does_not_abort():
    results = dj.run(dj.mdps.random(1, 1, 2), Tabular(), episodes=1000, seeds=1, records=1)
    assert results.regret.item() > 0
