"""`play`: from a Gymnasium environment to a learnt policy."""

import dataclasses
import functools
import warnings
from collections import Counter
from typing import Any

import jax
import numpy as np

from dilated_jax.environments.gym import episode, opened, reset, time_limit
from dilated_jax.environments.played import Played
from dilated_jax.environments.view import Function, View
from dilated_jax.errors import InputError, error_context
from dilated_jax.experiment.meter import meter
from dilated_jax.learners.builtin import BuiltinLearner
from dilated_jax.learners.interface import Learner
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.streams import Stream, checked_seed
from dilated_jax.limits import check_memory
from dilated_jax.mdps import checks
from dilated_jax.options import Count, Options
from dilated_jax.stepping.agent import Agent
from dilated_jax.stepping.discoveries import Discoveries

CUTS = 5  # episodes cut at one step, and none longer, look like a time limit
COPIES = 3  # of a learner's state, during an update
EARLY = 0.1  # the share of the episodes within which a learner may be started again


class _Sizes(Options):
    episodes: Count
    horizon: Count
    states: Count | None


def play(
    env: Any,
    learner: Learner | Agent,
    *,
    episodes: int,
    horizon: int,
    reward_range: tuple[float, float],
    seed: int = 0,
    state: Function | None = None,
    states: int | None = None,
    features: Function | None = None,
    stationary: bool = True,
    progress: bool = True,
) -> Played:
    """Learn by stepping a Gymnasium environment. Ctrl-C returns what has been learnt so far.

    Args:
        env: an environment, or its id.
        learner: a learner, or an `Agent` from an earlier `play`, which then goes on.
        episodes: how many to play.
        horizon: the most steps of an episode. The environment's `TimeLimit` may shorten it.
        reward_range: the least and the greatest reward of one step.
        seed: for the learner and the environment.
        state: a function from an observation to a number below `states`.
        states: see `state`.
        features: for the linear learners, a function from an observation to `[d]` or `[A, d]`,
            of norm at most 1.
        stationary: what a state and an action lead to and pay does not depend on the step.
        progress: show progress and the time left.
    """
    sizes, seed = _Sizes(episodes=episodes, horizon=horizon, states=states), checked_seed(seed)
    env, earlier = opened(env), learner if isinstance(learner, Agent) else None
    learner = learner.learner if isinstance(learner, Agent) else learner
    view = View(env, _is_linear(learner), state, sizes.states, features)
    before = earlier.episode if earlier else 0
    # `seed` itself would give Gymnasium the very numbers from which the agent draws its actions.
    start = reset(env, int(jax.random.bits(Stream.ENVIRONMENT.key(seed, before), (), "uint32")))
    horizon, last = min(sizes.horizon, time_limit(env)), before + sizes.episodes
    problem = view.problem(start[0], horizon, last, reward_range, stationary)
    agent = _continued(earlier, problem) if earlier else _new_agent(learner, problem, seed)
    returns: list[float] = []
    cuts: Counter[int] = Counter()
    longest = 0

    def result() -> Played:
        return Played(np.array(returns[: agent.episode - before]), agent, view)

    try:
        with meter(progress) as show:
            for t in range(before, last):
                with error_context(f"episode {t}"):
                    x, a, rewards, cut = episode(env, agent, view, start if t == before else None)
                    returns.append(float(checks.numeric("rewards", rewards).sum()))
                    agent.learn(x, a, rewards=rewards)
                longest = max(longest, len(x))
                if cut and len(x) < horizon and agent.problem.stationary:
                    cuts[len(x)] += 1
                    if cuts == {longest: CUTS}:
                        agent = _under_a_clock(agent, longest, not earlier and t < EARLY * last)
                show(len(returns) / sizes.episodes)
    except KeyboardInterrupt:
        warnings.warn(f"interrupted after {agent.episode - before} episodes", stacklevel=2)
    except Exception as error:
        vars(error)["played"] = result()
        raise
    return result()


def _is_linear(learner: Any) -> bool:
    if not isinstance(learner, Learner) or isinstance(learner, type):
        raise InputError(f"{learner!r:.60} is no learner; give one such as learners.Watchful()")
    needs, name = set(getattr(learner, "needs", ())), type(learner).__name__
    if "simulator" in needs:
        raise InputError(
            f"{name} needs a simulator that starts from any state, and an environment only steps; "
            "use LinearPredictive or LSVIUCB, or `run` on an MDP"
        )
    if needs & {"transitions", "stored_transitions"}:
        raise InputError(
            f"{name} is set to need the true transitions, which stepping does not show; "
            "leave them unknown, or use `run` on from_gymnasium's MDP"
        )
    return "features" in needs


def _new_agent(learner: Learner, problem: Problem, seed: int) -> Agent:
    if isinstance(learner, BuiltinLearner):
        seen = Discoveries.none(learner, problem).with_slots(problem)
        state = jax.eval_shape(functools.partial(learner.init, seen), jax.random.key(0))
        numbers = COPIES * sum(leaf.size for leaf in jax.tree.leaves(state))
        mend = "use fewer states or features, a shorter horizon, or Watchful"
        check_memory(f"{type(learner).__name__} on this environment", 4 * numbers, mend)
    return Agent(learner, problem, seed)


def _continued(agent: Agent, problem: Problem) -> Agent:
    for name in ("horizon", "states", "actions", "state_shape", "reward_range"):
        if (had := getattr(agent.problem, name)) != (has := getattr(problem, name)):
            raise InputError(
                f"the agent's Problem has {name} = {had}, and this one {has}; "
                "give the environment and the options with which it began"
            )
    if problem.episodes > agent.problem.episodes:
        if getattr(agent.learner, "reads_episodes", False):
            left = agent.problem.episodes - agent.episode
            raise InputError(f"this learner's schedule has {left} episodes left; play no more")
        agent.problem = dataclasses.replace(agent.problem, episodes=problem.episodes)
    return agent


def _under_a_clock(agent: Agent, limit: int, again: bool) -> Agent:
    """Pooled over the layers, an end that the clock brings would be blamed on the last action."""
    effect = "the learner starts again with stationary=False" if again else "it biases the learner"
    warnings.warn(
        f"the environment cuts episodes after {limit} steps; that looks like a time limit, so "
        f"{effect}. Give horizon={limit} to learn faster",
        stacklevel=3,
    )
    if not again:
        return agent
    apart = dataclasses.replace(agent.problem, stationary=False, stationary_losses=False)
    fresh = _new_agent(agent.learner, apart, agent.seed)
    fresh.episode = agent.episode
    return fresh
