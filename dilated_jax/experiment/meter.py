"""Showing progress and the time left."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

LOG_SECONDS = 30


@contextmanager
def meter(visible: bool) -> Iterator[Callable[[float], None]]:
    """Yields a function of the share done. A terminal gets a bar, a log an occasional line."""
    console = Console(stderr=True)
    if not visible:
        yield lambda share: None
    elif console.is_terminal and not console.is_jupyter:
        columns: Any = (*Progress.get_default_columns(), "left,", TimeElapsedColumn(), "gone")
        with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
            task = bar.add_task("compiling", total=1)
            yield lambda share: bar.update(task, completed=share, description="running")
    else:
        yield _Log()


class _Log:
    def __init__(self) -> None:
        self.first: tuple[float, float] | None = None
        self.due = 0.0

    def __call__(self, share: float) -> None:
        now = time.monotonic()
        if self.first is None:
            self.first, self.due = (now, share), now + 2
            print(f"running from {share:.0%}", file=sys.stderr)
        elif now >= self.due and share > self.first[1]:
            left = (1 - share) * (now - self.first[0]) / (share - self.first[1])
            print(f"{share:.0%} done, {timedelta(seconds=round(left))} left", file=sys.stderr)
            self.due = now + LOG_SECONDS
