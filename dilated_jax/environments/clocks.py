"""Noticing a time limit that an environment does not declare."""

import math
from collections import Counter

CUTS = 5  # episodes truncated at one step, and none longer, look like a time limit
SURPRISE = 16  # so do ends at one step whose chance without a clock is below exp(-SURPRISE)


class ClockTest:
    """Whether it is the step that ends the longest episodes, and not their last state and action.

    A task that really ends at a fixed depth does so in pairs that always end it.
    """

    def __init__(self) -> None:
        self.visits: Counter[tuple[int, int]] = Counter()
        self.ends: Counter[tuple[int, int]] = Counter()
        self.cuts: Counter[int] = Counter()  # by length
        self.longest, self.due = 0, 0.0
        self.last_pairs: list[tuple[int, int]] = []  # of the longest episodes

    def finds_one(self, states: list[int], actions: list[int], cut: bool) -> bool:
        """After one more episode, which the environment ended before the horizon."""
        length, last = len(states), (states[-1], actions[-1])
        self.visits.update(zip(states, actions, strict=True))
        self.ends[last] += 1
        if cut:
            self.cuts[length] += 1
        if length < self.longest:
            return False
        if length > self.longest:
            self.longest, self.due, self.last_pairs = length, 0, []
        self.last_pairs.append(last)
        if cut and dict(self.cuts) == {length: CUTS}:
            return True
        if len(self.last_pairs) < self.due:
            return False
        self.due = 1.1 * len(self.last_pairs)  # ever more seldom, since the sum grows longer
        return sum(math.log(self.visits[p] / self.ends[p]) for p in self.last_pairs) > SURPRISE
