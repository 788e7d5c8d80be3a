"""Whether what an environment did could have come from its table."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from dilated_jax.readers.gym_play import Transition
from dilated_jax.readers.outcomes import Outcomes

EVIDENCE = math.log(1e12)  # a true table reaches this with a chance of 1e-12 at most
END = -1

Pair = tuple[int, int]


class Difference(NamedTuple):
    text: str
    # "likely" if rare prizes could explain it; "noise" if rewards vary around the table's means.
    strength: Literal["certain", "likely", "noise"] = "certain"


def evidence_against(chances: Mapping[Any, float], counts: Mapping[Any, int]) -> float:
    """The log likelihood ratio of a Dirichlet mixture around `chances` to `chances` themselves.

    The ratio is a martingale, so by Ville's inequality it stays small however the play adapts.
    """
    weight, total = 10.0, sum(chances.values())
    ratio = math.lgamma(weight) - math.lgamma(weight + sum(counts.values()))
    for outcome, count in counts.items():
        if (p := chances.get(outcome, 0) / total) <= 0:
            return math.inf
        ratio += math.lgamma(weight * p + count) - math.lgamma(weight * p) - count * math.log(p)
    return ratio


def compare(table: Outcomes, steps: list[Transition], horizon: int) -> Difference | None:
    # Entering a state that only stays put for nothing is as good as ending.
    idle = np.ones(len(table.states), bool)
    idle[table.x[(table.chance > 0) & ((table.paid != 0) | ~table.done & (table.y != table.x))]] = 0
    following = np.where(table.done | idle[table.y], END, table.y)
    listed: dict[Pair, list[tuple[int, float, float]]] = defaultdict(list)
    columns = table.x, table.a, following, table.chance, table.paid, table.y
    entered = set()
    for x, a, y, chance, paid, state in zip(*(c.tolist() for c in columns), strict=True):
        if chance > 0:
            listed[x, a].append((y, chance, paid))
            entered.add((x, a, state))
    seen: dict[Pair, list[tuple[int, float]]] = defaultdict(list)
    for step in steps:
        pair, y = (step.x, step.a), step.y
        ends = {end for end, _, _ in listed[pair]}
        y = END if step.done or (y is not None and idle[y]) else y
        if step.t + 1 == horizon and y not in ends and (*pair, step.y) in entered:
            # Nothing follows the last step, so it does not matter whether it ended the episode.
            y = step.y if step.y in ends else END
        if y is None or y not in ends:
            did = "went to a state that P lacks" if y is None else _move(table, y)
            allowed = " or ".join(_move(table, end) for end in sorted(ends)[:4])
            return Difference(f"{_pair(table, pair)}, step() {did}, but by P it {allowed}")
        seen[pair].append((y, step.reward))
    return _chances(table, listed, seen) or _rewards(table, listed, seen)


def _pair(table: Outcomes, pair: Pair) -> str:
    return f"in state {table.states[pair[0]]!r} with action {table.actions[pair[1]]!r}"


def _move(table: Outcomes, y: int) -> str:
    return "ended the episode" if y == END else f"went on to {table.states[y]!r}"


def _shares(outcomes: list[tuple[int, float, float]]) -> dict[int, float]:
    shares: dict[int, float] = defaultdict(float)
    for y, chance, _ in outcomes:
        shares[y] += chance
    return shares


def _chances(table: Outcomes, listed: Any, seen: Any) -> Difference | None:
    counts = {pair: Counter(y for y, _ in results) for pair, results in seen.items()}
    evidence = {pair: evidence_against(_shares(listed[pair]), counts[pair]) for pair in seen}
    # Each pair may or may not be wrong: a product of mixtures, which is a martingale too.
    values = np.array(list(evidence.values()))
    pooled = [np.logaddexp(math.log1p(-w), math.log(w) + values).sum() for w in (0.9, 0.3, 1e-3)]
    if max(pooled) < EVIDENCE:
        return None
    pair = max(evidence, key=evidence.__getitem__)
    shares, total = _shares(listed[pair]), len(seen[pair])
    y = max(shares, key=lambda y: abs(counts[pair][y] / total - shares[y]))
    return Difference(
        f"{_pair(table, pair)}, step() {_move(table, y)} {counts[pair][y]} times in {total}, "
        f"but P gives that a chance of {shares[y]:.3g}"
    )


def _rewards(table: Outcomes, listed: Any, seen: Any) -> Difference | None:
    """A table may list each reward, or only the mean of rewards that vary."""
    scale = max(1e-9, float(np.abs(table.paid[np.isfinite(table.paid)]).max()))
    paid: dict[Pair, dict[int, set[float]]] = defaultdict(lambda: defaultdict(set))
    for pair, results in seen.items():
        for y, reward in results:
            paid[pair][y].add(reward)

    def is_listed(pair: Pair, y: int, reward: float) -> bool:
        return any(y == end and abs(reward - r) <= 1e-6 * scale for end, _, r in listed[pair])

    odd = {p for p in paid if not all(is_listed(p, y, r) for y in paid[p] for r in paid[p][y])}
    noisy = any(len(rewards) > 1 for pair in odd for rewards in paid[pair].values())
    varied = {p for p in paid if len({(y, r) for y, _, r in listed[p]}) > len(_shares(listed[p]))}
    errors, worst = [], None
    for pair in sorted(odd | varied):
        shares = _shares(listed[pair])
        mean = sum(chance * r for _, chance, r in listed[pair]) / sum(shares.values())
        rewards = np.array([reward for _, reward in seen[pair]])
        if noisy or pair not in odd:
            errors.append((pair, mean, rewards))
            continue
        if len(paid[pair]) == len(shares):
            actual = sum(shares[y] * min(paid[pair][y]) for y in shares) / sum(shares.values())
            if abs(actual - mean) <= 1e-6 * scale:
                continue
        elif len({r for _, _, r in listed[pair]}) == 1:
            continue  # P may give the mean, and an outcome that was not seen the rest
        y, reward = next(result for result in seen[pair] if not is_listed(pair, *result))
        expected = next(r for end, _, r in listed[pair] if end == y)
        weight = np.count_nonzero(rewards) * abs(reward - expected) / max(1, scale, abs(reward))
        text = f"{_pair(table, pair)}, step() paid {reward:.6g}, but P says {expected:.6g}"
        worst = max(worst or (0.0, ""), (weight, text))
    if worst:
        return Difference(worst[1], "certain" if worst[0] > EVIDENCE else "likely")
    noise = Difference("step() pays random rewards that P does not list", "noise")
    return _mean_rewards(table, errors, scale) or (noise if noisy else None)


def _mean_rewards(
    table: Outcomes, samples: list[tuple[Pair, float, np.ndarray]], scale: float
) -> Difference | None:
    """Bernstein's bound on each pair's mean, and on all of them together."""
    if not samples:
        return None
    errors = [rewards - mean for _, mean, rewards in samples]
    reach = max(scale, *(float(np.abs(error).max()) for error in errors))

    def excess(error: np.ndarray) -> float:
        bound = math.sqrt(2 * EVIDENCE * error.var() * len(error)) + EVIDENCE * reach
        return abs(float(error.sum())) / bound

    if max(map(excess, [*errors, np.concatenate(errors)])) <= 1:
        return None
    pair, mean, rewards = samples[int(np.argmax(list(map(excess, errors))))]
    return Difference(
        f"{_pair(table, pair)}, step() paid {rewards.mean():.4g} on average over "
        f"{len(rewards)} steps, but P says {mean:.4g}",
        "likely",
    )
