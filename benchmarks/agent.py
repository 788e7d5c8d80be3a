"""What `play` and a hand-written loop around `Agent` add to the environment's own steps."""

import time
from typing import Any

import gymnasium

import dilated_jax as dj
from benchmarks.report import print_table

TASKS = {"FrozenLake": (20, (0, 1)), "Taxi": (25, (-10, 20))}  # the horizon, a reward's range
EPISODES = 1500  # as many come first, in which the agent compiles and meets most moves


class Stopwatch(gymnasium.Wrapper):
    """Adds up the time that the environment itself takes."""

    seconds = 0.0

    def reset(self, **options: Any) -> Any:
        return self._timed(self.env.reset, **options)

    def step(self, action: Any) -> Any:
        return self._timed(self.env.step, action)

    def _timed(self, call: Any, *arguments: Any, **options: Any) -> Any:
        began = time.perf_counter()
        outcome = call(*arguments, **options)
        self.seconds += time.perf_counter() - began
        return outcome


def by_hand(env: gymnasium.Env, agent: dj.Agent, episodes: int) -> None:
    for _ in range(episodes):
        (state, info), steps = env.reset(), []
        for h in range(agent.problem.horizon):
            action = agent.act(h, state, info.get("action_mask"))
            following, reward, terminated, truncated, info = env.step(action)
            steps.append((state, action, reward))
            state = following
            if terminated or truncated:
                break
        states, actions, rewards = zip(*steps, strict=True)
        agent.learn(states, actions, rewards=rewards)


def compare(task: str, learner: Any, episodes: int) -> dict[str, str]:
    horizon, extent = TASKS[task]
    env = Stopwatch(gymnasium.make(max(x for x in gymnasium.registry if f"{task}-v" in x)))
    sizes = env.observation_space.n, env.action_space.n, 3 * episodes  # type: ignore[attr-defined]
    known = {"start": "unknown", "stationary": True, "reward_range": extent}
    agent = dj.Agent(learner, dj.Problem.from_sizes(horizon, *sizes, **known))
    options: Any = {"horizon": horizon, "reward_range": extent, "progress": False}
    dj.play(env, agent, episodes=episodes, **options)

    began = time.perf_counter()
    by_hand(env, agent, episodes)
    between, env.seconds = time.perf_counter(), 0.0
    dj.play(env, agent, episodes=episodes, **options)
    seconds = time.perf_counter() - between
    return {
        "task": task,
        "learner": learner.kind,
        "hold": "yes" if learner.hold else "no",
        "`Agent`, episodes/s": f"{episodes / (between - began):,.0f}",
        "`play`, episodes/s": f"{episodes / seconds:,.0f}",
        "the environment's share of `play`": f"{env.seconds / seconds:.0%}",
    }


def agent(length: float) -> None:
    episodes = max(1, round(EPISODES * length))
    rows = [
        compare(task, learner(hold=hold), episodes)
        for task in TASKS
        for learner in (dj.learners.Watchful, dj.learners.UCBVI)
        for hold in (False, True)
    ]
    print_table(f"Stepping Gymnasium's environments, {episodes:,} episodes", rows)
