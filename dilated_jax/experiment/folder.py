"""The output folder: one writer at a time, whole files only, and nothing lost unasked."""

import json
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dilated_jax.errors import InputError
from dilated_jax.execution import devices
from dilated_jax.execution.plan import Plan
from dilated_jax.execution.runner import Progress, Runner
from dilated_jax.experiment.checkpoint import read_checkpoint, write_checkpoint
from dilated_jax.experiment.identity import difference
from dilated_jax.experiment.migration import upgrade_progress, upgraded_identity
from dilated_jax.experiment.plots import encode_figure, plot
from dilated_jax.experiment.results import encode_results, load_results
from dilated_jax.experiment.summary import encode_csv, has_returns, summarize
from dilated_jax.mdps.checks import some
from dilated_jax.storage import atomic

if TYPE_CHECKING:
    import xarray as xr

CHECKPOINT_SECONDS = 5.0
CHECKPOINT_SHARE = 0.05  # of the run time, at most


class Folder:
    """Use it in a `with` block, which holds the lock."""

    def __init__(self, path: Path, identity: dict[str, Any]) -> None:
        from filelock import FileLock

        self.path, self.identity = path, identity
        self.results, self.checkpoint = path / "results.nc", path / "checkpoint.npz"
        self._lock = FileLock(path / ".lock", blocking=False)
        self._next_checkpoint = 0.0

    def __enter__(self) -> "Folder":
        devices.by_leader(self._claim)
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _claim(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except TimeoutError:
            raise InputError(
                f"{self.path}: another run is writing there; wait for it, or use another folder"
            ) from None
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be used as a folder ({error.strerror}); choose another"
            ) from None

    def earlier_work(self, plan: Plan, resume: bool) -> "Progress | xr.Dataset | None":
        """What this experiment has already stored here. Anything else is refused."""
        if self.checkpoint.exists():
            if not resume:
                raise InputError(
                    f"{self.checkpoint}: an unfinished run is here; "
                    "continue it with --resume, or start afresh with --overwrite"
                )
            progress, identity = read_checkpoint(self.checkpoint)
            self._check_same(self.checkpoint, upgraded_identity(identity, plan))
            upgrade_progress(progress, identity, plan)
            return progress
        if self.results.exists():
            if not resume:
                raise InputError(
                    f"{self.results}: finished results are here; "
                    "use another folder, or replace them with --overwrite"
                )
            results = load_results(self.results)
            identity = json.loads(results.attrs["identity"])
            self._check_same(self.results, upgraded_identity(identity, plan))
            return results
        return None

    def _check_same(self, path: Path, identity: dict[str, Any]) -> None:
        unsure: list[str] = []
        if (part := difference(identity, self.identity, unsure)) is not None:
            raise InputError(
                f"{path} belongs to a different experiment, which differs in: {part}; "
                "restore that, or use another folder"
            )
        if unsure:
            warnings.warn(
                f"{path}: the code of {some(unsure)} was compared by its source and data alone, "
                "since it calls back into Python, or was traced by other versions of JAX or "
                "dilated-jax. If something else that it reads has changed, start afresh",
                stacklevel=2,
            )

    def save(self, runner: Runner) -> None:
        progress = runner.save()

        def write() -> None:
            with atomic(self.checkpoint) as file:
                write_checkpoint(file, progress, self.identity)

        devices.by_leader(write)

    def save_if_due(self, runner: Runner) -> None:
        began = time.monotonic()
        if devices.agree(began >= self._next_checkpoint):
            self.save(runner)
            cost = time.monotonic() - began
            self._next_checkpoint = began + max(CHECKPOINT_SECONDS, cost / CHECKPOINT_SHARE)

    def finish(self, results: "xr.Dataset") -> None:
        def write() -> None:
            # The results come last: once they are there, so is everything else.
            files = {
                "summary.csv": encode_csv(summarize(results)),
                "regret.png": encode_figure(plot(results)),
            }
            if has_returns(results):
                files["return.png"] = encode_figure(plot(results, returns=True))
            else:
                (self.path / "return.png").unlink(missing_ok=True)  # an overwritten run's
            write_files(self.path, files | {self.results.name: encode_results(results)})
            self.checkpoint.unlink(missing_ok=True)

        devices.by_leader(write)


def write_files(folder: Path, contents: dict[str, bytes]) -> None:
    for name, content in contents.items():
        with atomic(folder / name) as file:
            file.write(content)
