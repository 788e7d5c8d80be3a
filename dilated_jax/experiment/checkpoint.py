"""The checkpoint file: named arrays and a JSON header in an .npz, whose checksums show damage."""

from pathlib import Path
from typing import IO, Any

from dilated_jax.execution.runner import Progress
from dilated_jax.storage import read_archive, write_archive

FORMAT_VERSION = 4
SECTIONS = ("curves", "reports", "carry")


def write_checkpoint(file: IO[bytes], progress: Progress, identity: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {"finished": progress.finished, "runs": progress.runs}
    for section in SECTIONS:
        arrays |= {f"{section}/{name}": x for name, x in getattr(progress, section).items()}
    header = {"format_version": FORMAT_VERSION, "identity": identity, "episode": progress.episode}
    write_archive(file, header, arrays)


def read_checkpoint(path: Path) -> tuple[Progress, dict[str, Any]]:
    """The progress, and the identity of the experiment that it belongs to."""
    damaged = "the checkpoint is damaged; restore a copy, or start afresh with --overwrite"
    header, arrays = read_archive(path, FORMAT_VERSION, damaged)
    progress = Progress(arrays.pop("finished"), runs=arrays.pop("runs"), episode=header["episode"])
    for name, array in arrays.items():
        section, key = name.split("/", 1)
        getattr(progress, section)[key] = array
    return progress, header["identity"]
