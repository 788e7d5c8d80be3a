"""Long rows of uneven length: listed moves for the learner, and distinct rows for the world."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from players import interrupted
from scipy.sparse import csr_array

import dilated_jax as dj
from dilated_jax.experiment.migration import _listed
from dilated_jax.kernels import listed, transitions
from dilated_jax.kernels.listed import Listed, MoveList
from dilated_jax.learners import UCBVI, Predictive
from dilated_jax.learners.problem import as_arrays
from dilated_jax.learners.tabular.counts import no_moves
from dilated_jax.mdps.dynamics import Dynamics

H, S, A = 4, 6, 2


@pytest.fixture
def short_tails(monkeypatch):
    """Lets a small MDP count as long-tailed, and fill several blocks."""
    monkeypatch.setattr(transitions, "MOST_SLOTS", 1)
    monkeypatch.setattr(transitions, "LEAST_LONG_TAIL", 1)
    monkeypatch.setattr(listed, "BLOCK", 8)


def uneven_rows(rng, distinct):
    rows = rng.random((distinct, S)) * (rng.random((distinct, S)) < rng.random((distinct, 1)))
    rows[np.arange(distinct), rng.integers(S, size=distinct)] = 1
    return (rows / rows.sum(1, keepdims=True))[rng.integers(distinct, size=S * A)]


def uneven_mdp():
    rng = np.random.default_rng(0)
    return dj.MDP(Dynamics([uneven_rows(rng, 9)] * H, sparse=True), rng.random((S, A)))


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("layers", [1, H - 1])
def test_a_list_is_the_table_of_its_counts(short_tails, float64, layers, linked):
    rng, runs, episodes = np.random.default_rng(0), 3, 30
    # The runs see different numbers of moves, and the first repeats them within an episode.
    x = rng.integers(np.array([2, 4, S])[:, None, None], size=(runs, episodes, H), dtype=np.int32)
    a = rng.integers(A, size=(runs, episodes, H - 1), dtype=np.int32)
    values, flows, divisor = rng.random(S), rng.random((S, A)), 1 + rng.random((layers, S, A))

    def learn(x, a):
        empty = MoveList.empty(layers, S, A, S * A * S, linked)
        moves, _ = jax.lax.scan(lambda m, e: (m.add(*e), None), empty, (x[:, :-1], a, x[:, 1:]))
        P = Listed(moves, divisor)
        mean = P.expected(1, values)
        return moves, mean, P.deviation(1, values, mean), P.arrivals(1, flows)

    moves, mean, deviation, arrivals = jax.jit(jax.vmap(learn))(x, a)
    table = np.zeros((runs, layers, S, A, S))
    run, _, h = np.indices(a.shape)
    np.add.at(table, (run, h % layers, x[..., :-1], a, x[..., 1:]), 1)
    taken = (table > 0).sum(-1)
    assert_array_equal(moves.length, (taken + linked * (-taken % listed.CHUNK)).sum((2, 3)))
    assert_array_equal(moves.departures, table.sum(-1))
    rows = (table / divisor[..., None])[:, 1 % layers]
    assert_allclose(mean, rows @ values)
    assert_allclose(deviation**2, (rows * (values - mean[..., None]) ** 2).sum(-1))
    assert_allclose(arrivals, np.einsum("nxay,xa->ny", rows, flows))


def test_distinct_rows_match_dense_algebra(float64):
    rng = np.random.default_rng(0)
    layers, values, flows = [uneven_rows(rng, n) for n in (3, 7)], rng.random(S), rng.random((S, A))
    P = as_arrays(transitions.distinct_rows([csr_array(layer) for layer in layers]))
    assert P.rows.shape[1] == max(len(np.unique(layer, axis=0)) for layer in layers)
    for h, layer in enumerate(layers):
        assert_allclose(P.expected(h, as_arrays(values)).ravel(), layer @ values)
        assert_allclose(P.arrivals(h, as_arrays(flows)), flows.ravel() @ layer)
    assert transitions.distinct_rows([csr_array(np.eye(100))]) is None


@pytest.mark.parametrize("learner", [Predictive(), UCBVI()], ids=["pooled", "by_layer"])
def test_moves_that_were_counted_in_slots_go_on_as_a_list(
    short_tails, learner, tmp_path, monkeypatch
):
    """The releases' checkpoints hold slots. Neither they nor a list change a result."""

    def run(mdp, **options):
        options |= {"episodes": 60, "seeds": 2, "records": 4, "dtype": "float64"}
        return dj.run(mdp, learner, dj.adversaries.Adaptive(), **options)

    with monkeypatch.context() as patch:
        patch.setattr(transitions, "LEAST_LONG_TAIL", 1000)
        in_slots = run(uneven_mdp())
        with interrupted(after=15):
            run(uneven_mdp(), out=tmp_path)
    mdp = uneven_mdp()
    assert isinstance(mdp.dynamics.for_devices.slots, transitions.LongTailed)
    assert isinstance(mdp.dynamics.for_backups, transitions.Distinct)
    resumed = run(mdp, out=tmp_path, resume=True)
    assert_allclose(resumed.regret, in_slots.regret, rtol=1e-7)
    assert_allclose(resumed.final_policy, in_slots.final_policy, atol=1e-7)


def test_a_dense_table_of_format_1_becomes_a_list(short_tails):
    mdp, rng = uneven_mdp(), np.random.default_rng(0)
    table = rng.integers(3, size=(2, 1, H - 1, S, A, S)) * (mdp.transitions[0] > 0)
    moves = _listed(table, dj.Problem.from_mdp(mdp, 100, ["slots"]))
    again = np.zeros((2, 1, H - 1, S * A * S), int)
    np.add.at(again, (*np.indices(moves.codes.shape)[:3], moves.codes), moves.counts)
    assert_array_equal(again.reshape(table.shape), table)
    assert_array_equal(moves.departures, table.sum(-1))
    assert_array_equal(moves.length, (table > 0).sum((3, 4, 5)))


@pytest.mark.parametrize("held", [False, True])
def test_a_list_has_room_for_its_episodes_and_shows_when_it_overflows(short_tails, held):
    moves = no_moves(dj.Problem.from_mdp(uneven_mdp(), 2, ["slots"]), True, held)
    assert moves.codes.shape == (1, listed.BLOCK * (listed.CHUNK if held else 1))

    def episode(moves, x):
        moves = moves.add(*divmod(x + np.zeros(H - 1, np.int32), A), np.arange(H - 1))
        return moves, Listed(moves, np.ones((1, S, A))).expected(0, np.ones(S)).sum()

    fitting = 8 if held else 2
    sums = jax.lax.scan(episode, moves, np.arange(fitting + 1))[1]
    assert_array_equal(sums, [*range(3, 3 * fitting + 1, 3), np.nan])
