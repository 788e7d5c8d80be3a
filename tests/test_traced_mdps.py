"""MDPs and adversaries under `jit` and `vmap` give what the plain calls give."""

import copy
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dilated_jax as dj
from dilated_jax import MDP, InputError, mdps
from dilated_jax.adversaries import Fixed, Recorded, Stochastic, Switching
from dilated_jax.learners import UCBVI, Problem, QLearning
from dilated_jax.mdps.stacking import aligned
from dilated_jax.simulation.feedback import arrange

KEY = jax.random.key(3)
NEEDS = ("stored_transitions", "slots", "features", "simulator")


def walk(seed, **options):
    """Deterministic, and so sparse."""
    rng = np.random.default_rng(seed)
    options = {"losses": rng.random((8, 2))} | options
    return MDP(next_states=rng.integers(8, size=(8, 2)), horizon=3, **options)


def noisy(seed):
    rng = np.random.default_rng(seed)
    moves = rng.dirichlet(np.ones(3), (3, 2)) * (rng.random((3, 2, 3)) < [1, 0.7, 0.7])
    rewards = rng.normal(size=(3, 2, 3 if seed else 1)) * np.ones(3)
    order = "state action next"
    moves /= moves.sum(-1, keepdims=True)
    return MDP(moves, rewards=rewards, horizon=4, axes=order, reward_axes=order)


FAMILIES = {
    "dense": lambda seed: mdps.random(seed=seed),
    "padded": lambda seed: mdps.random(layer_sizes=[1, 3, 2], seed=seed),
    "sparse": walk,
    "layered": lambda seed: mdps.deep_sea(9, slip=0.1 * (seed == 1), seed=0),
    "low rank": lambda seed: mdps.low_rank(3, 8, 2, 3, seed=seed),
    "noisy": noisy,
    "starts": lambda seed: walk(seed, start=(np.arange(8) <= seed) / (seed + 1)),
    "masked": lambda seed: walk(seed, available=np.arange(16).reshape(8, 2) != 3 * seed - 1),
}


def derived(mdp):
    mdp, shown = arrange("sampled", mdp, {"fixed": Fixed()})
    return mdp.for_devices, Problem.from_mdp(mdp, 9, NEEDS), shown, Stochastic().prepare(mdp, 9)


def regret(mdp, adversary=None, **options):
    return dj.simulate(KEY, mdp, QLearning(), adversary, episodes=40, records=2, **options).regret


@pytest.mark.parametrize("family", FAMILIES)
def test_members_of_a_stack_are_the_same_mdps_in_one_structure(family):
    plain = [FAMILIES[family](seed) for seed in range(3)]
    stack = mdps.stack(plain)
    for members in aligned(plain), list(stack), list(jax.device_put(stack)):
        forms = [jax.tree.flatten(derived(mdp)) for mdp in members]
        assert all(tree == forms[0][1] for _, tree in forms)
        assert len({tuple(map(np.shape, leaves)) for leaves, _ in forms}) == 1
        assert len({mdp.dynamics.layout for mdp in members}) == 1
        for mdp, own in zip(members, plain, strict=True):
            mdp = pickle.loads(pickle.dumps(mdp))
            assert_allclose(mdp.transitions, own.transitions, atol=1e-7)
            assert_allclose(mdp.sampled().losses, own.sampled().losses, atol=1e-6)
            assert mdp.stationary is own.stationary
            assert Problem.from_mdp(mdp, 9).total_states == Problem.from_mdp(own, 9).total_states
            for ours, theirs in zip(mdp.noise or (), own.noise or (), strict=False):
                assert_allclose(ours, theirs, atol=1e-5)
    inside = jax.jit(jax.vmap(lambda mdp: (mdp.transitions, mdp.losses, mdp.start)))(stack)
    for tables, name in zip(inside, ("transitions", "losses", "start"), strict=True):
        assert_allclose(tables, [getattr(mdp, name) for mdp in plain], atol=1e-7)


@pytest.mark.parametrize("family", ["starts", "noisy"])
def test_vmap_over_a_stack_gives_the_plain_calls(float64, family):
    plain = [FAMILIES[family](seed) for seed in range(2)]
    play = functools.partial(regret, feedback="sampled")
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(jax.vmap(play))(mdps.stack(plain))
    assert_allclose(found, list(map(play, plain)), atol=1e-9)


def test_traced_arrays_and_options_give_the_plain_calls_and_nan_for_bad_values(float64):
    plain = mdps.random()
    moves, losses, start, period = (
        np.stack([x] * 6) for x in (plain.transitions, plain.losses, plain.start, 3)
    )
    period[1], period[2] = 7, 0
    moves[3, 0, 2, 0] *= 0.9
    losses[4, 1, 0, 0, 0] = 1.5
    start[5, 1] = 0.5

    def play(moves, losses, start, period):
        return regret(MDP(moves, losses, start=start), Switching(period=period))

    found = jax.jit(jax.vmap(play))(moves, losses, start, period)
    assert_allclose(found[:2], [regret(plain, Switching(period=p)) for p in (3, 7)], atol=1e-9)
    assert np.isnan(found[2:]).all() and (found[0] != found[1]).any()


def test_a_traced_sequence_is_checked_against_the_mdp():
    mdp, sequences = mdps.random(), np.random.default_rng(0).random((2, 5, 3, 3, 2))
    sequences[1, 4, 0, 0, 0] = 2
    tables = jax.vmap(lambda x: Recorded(sequence=x).prepare(mdp, 5)["tables"])(sequences)
    assert_allclose(tables[0], sequences[0], rtol=1e-6)
    assert np.isnan(tables[1]).all()


def test_a_continuous_mdp_is_an_argument_whose_functions_are_static():
    mdp = mdps.continuous_low_rank()

    def sampled(mdp):
        with jax.core.eval_context():  # as the comparator does
            start = np.asarray(mdp.start(KEY))
        return start.sum() + mdp.losses

    assert_allclose(jax.jit(sampled)(mdp), mdp.losses, rtol=1e-6)
    with pytest.raises(InputError, match="trace only loss_weights"):
        build = functools.partial(dj.ContinuousMDP, mdp.features, mdp.step, loss_weights=mdp.losses)
        jax.jit(lambda x: build(lambda key: x).losses)(np.zeros(2))


def test_an_argument_is_traced_once_and_edits_reach_it():
    traces = []

    @jax.jit
    def tables(mdp):
        traces.append(mdp)
        return mdp.for_devices.transitions.chances, mdp.losses

    first = mdps.random()
    second = MDP(mdps.random(seed=1).transitions, np.zeros(first.losses.shape))
    second.losses[:] = first.losses / 2
    assert_allclose(tables(first)[1], 2 * tables(second)[1], rtol=1e-6)
    second.transitions[0, 0, 0] = 0, 0, 1
    assert tables(second)[0][0, 0, 0].tolist() == [0, 0, 1]
    assert len(traces) == 1 and len({first, second, copy.copy(first)}) == 3


def test_a_subclass_keeps_its_type_and_attributes():
    class Priced(MDP):
        def __init__(self, seed):
            super().__init__(mdps.random(seed=seed).transitions, np.zeros((3, 2)))
            self.prices, self.layout = np.full(2, seed), ["a"]

    stack = mdps.stack([Priced(1), Priced(2)])
    assert jax.vmap(lambda mdp: mdp.prices.sum() * len(mdp.layout))(stack).tolist() == [2, 4]
    assert type(jax.jit(lambda mdp: mdp)(Priced(1))) is type(stack[1]) is Priced


@pytest.mark.parametrize(("layers", "paid"), [((), "losses"), ((4,), "rewards"), ((), "costs")])
@pytest.mark.parametrize("sizes", [None, [2, 2, 3, 3]])
def test_traced_arrays_build_the_same_mdp(layers, paid, sizes):
    rng = np.random.default_rng(0)
    moves = np.pad(rng.dirichlet([1, 1], (*layers, 3, 2)), [(0, 0)] * (len(layers) + 2) + [(0, 1)])
    moves[..., 1, 0, :] = 0
    arrays = {
        "transitions": moves,
        paid: (rng.random if paid == "losses" else rng.standard_normal)((*layers, 3, 2)),
        "start": np.array([0.25, 0.75, 0]),
        "features": rng.random((3, 2, 2)) / 2,
        "available": np.arange(6).reshape(3, 2) != 2,
    }
    fixed = {"horizon": 4, "layer_sizes": sizes, "discount": 0.9}
    plain = MDP(**arrays, **fixed)
    for names in (arrays, ["transitions"], [paid]):
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            built = jax.jit(lambda some: MDP(**arrays | some, **fixed))(
                {k: arrays[k] for k in names}
            )
        assert built.reward_range == pytest.approx(plain.reward_range)
        for name in {*arrays, "losses"} - {"rewards", "costs"}:
            assert_allclose(getattr(built, name), getattr(plain, name), atol=1e-6)
        assert Problem.from_mdp(built, 9).total_states == Problem.from_mdp(plain, 9).total_states


def test_a_learner_that_would_pool_is_not_left_unpooled_in_silence():
    river, learner = mdps.river_swim(4, 3), UCBVI(share_layers=True)

    def pooled(mdp):
        return jnp.zeros(1 + learner.resolve(Problem.from_mdp(mdp, 9)).share_layers)

    def built(moves):
        return pooled(MDP(moves, river.losses, horizon=4))

    assert len(jax.jit(pooled)(river)) == len(jax.jit(built)(river.transitions[0])) == 2
    with pytest.warns(UserWarning, match="taken to differ by layer"):
        assert len(jax.jit(built)(river.transitions)) == 1
    with pytest.warns(UserWarning, match="instances 0 and 1 differ"):
        jax.vmap(pooled)(mdps.stack([river, mdps.random(4, 3, tables=1)]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, x: MDP(m.transitions, rewards=x, terminal_rewards=[0, 0, 1]), "concrete rew"),
        (lambda m, x: MDP(m.transitions, m.losses, discount=x[0, 0]), "discount is traced"),
        (lambda m, x: MDP(next_states=x, losses=x, horizon=2), "next_states is traced"),
        (lambda m, x: MDP(m.transitions, jnp.ones((3, 2, 3)) * x[0, 0]), "next state|shape"),
        (lambda m, x: Switching(tables=x[0, 0].astype(int)), "tables.*cannot be traced"),
        (lambda m, x: mdps.gridworld(slip=x[0, 0]), "slip is traced"),
        (lambda m, x: mdps.stack([m, MDP(m.transitions, x)]), "instance 1 is traced"),
        (lambda m, x: mdps.stack([m, m, mdps.random(3, 4)]), "instance 2 has states = 4.* 3"),
        (lambda m, x: mdps.stack([m, mdps.random(tables=1)]), "instance 1 has loss tables = 1"),
        (lambda m, x: mdps.stack([m, x]), "instance 1 is a .*finite MDPs"),
        (lambda m, x: regret(mdps.stack([m, m])), "a stack of 2 MDPs.*vmap"),
    ],
)
def test_what_must_be_concrete_or_alike_is_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        jax.jit(lambda x: call(mdps.random(), x))(np.zeros((3, 2)))
