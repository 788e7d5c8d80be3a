"""Reading arrays and MDPs from files. Nothing is unpickled."""

import contextlib
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dilated_jax.errors import InputError, error_context
from dilated_jax.limits import check_memory
from dilated_jax.mdps.finite import MDP
from dilated_jax.options import canonical_keys
from dilated_jax.readers import spreadsheet, workspace
from dilated_jax.readers.cells import meaning
from dilated_jax.readers.forms import as_array
from dilated_jax.readers.rows import has_rows

FORMATS = ".npz, .mat, .csv (also compressed) and .xlsx"


def _read_numpy(path: str | os.PathLike[str], default_name: str) -> dict[str, np.ndarray]:
    """The arrays of an .npz file, or the one array of an .npy file under `default_name`."""
    name = None
    try:
        loaded = np.load(path, allow_pickle=False, mmap_mode="r")
        if isinstance(loaded, np.ndarray):
            return {default_name: loaded}
        with loaded:
            size = sum(entry.file_size for entry in loaded.zip.infolist())
            check_memory("its arrays", size, "make them smaller")
            arrays = {}
            for name in loaded.files:
                arrays[name] = loaded[name]
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror or error}); check the path") from None
    except InputError:
        raise
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        what = f"{name} is damaged or holds Python objects" if name else "not a NumPy file"
        raise InputError(f"{what}; save plain numeric arrays with numpy.savez") from None
    return arrays


def read_array(path: str | os.PathLike[str], name: str) -> np.ndarray:
    """The array called `name`, or the file's only array."""
    arrays = canonical_keys(_read_numpy(path, name))
    if name not in arrays and len(arrays) != 1:
        raise InputError(f"holds no array called {name!r}; save it under that name")
    return arrays[name] if name in arrays else next(iter(arrays.values()))


def load(
    path: Any,
    horizon: int | None = None,
    *,
    axes: Any = None,
    reward_axes: Any = None,
    start: Any = None,
    rewards: Any = None,
    terminal_rewards: Any = None,
    discount: float | None = None,
    samples: bool = False,
) -> MDP:
    """Read named arrays, or a table with a row for each transition.

    Each argument that is given takes the place of the file's own.

    Args:
        path: an .npz or .mat file, a dictionary or an xarray dataset, whose arrays are named like
            the arguments of `MDP`, or `P` and `R`; or a CSV file, a workbook or a data frame.
        horizon: the number of layers; needed unless the file gives it, or has layers.
        axes: the order of the axes of an array of transitions; by default, the one that fits.
        reward_axes: the same for what is paid.
        start: a state, or a distribution; by default the file's own, or else its first state.
        rewards: a second file or data frame, or an array.
        terminal_rewards: `[S]`, or a dictionary by state, paid on the state after step H.
        discount: weighs step h, from 0, by its h-th power; by default the file's own, or else 1.
        samples: the rows are a log of steps, from which the MDP is estimated.
    """
    paid = None if rewards is None else _payoffs(rewards)
    given = {"reward_axes": reward_axes, "start": start, "discount": discount}
    given["terminal_rewards"] = terminal_rewards
    with _opened(path) as source:
        if has_rows(source):
            if axes is not None or (reward_axes is not None and paid is None):
                raise InputError("its header names the columns; remove axes and reward_axes")
            paid = paid and (paid[0], as_array(*paid, -np.inf, None))
            return spreadsheet.read_transitions(source, horizon, samples, paid, **given)
        if samples:
            raise InputError("samples are rows of a CSV file, a workbook or a data frame")
        if start is not None and not isinstance(start, Mapping) and np.ndim(start) == 0:
            given["start"] = {np.asarray(start).item(): 1}
        given |= {"horizon": horizon, "axes": axes} | dict([paid] if paid else [])
        given = {name: value for name, value in given.items() if value is not None}
        arguments, notes = workspace.arguments(_variables(source, "transitions"), given)
        mdp = MDP(**arguments)
    mdp.notes += tuple(notes)
    return mdp


@contextlib.contextmanager
def _opened(source: Any) -> Iterator[Any]:
    """Errors name the file, if there is one."""
    if not isinstance(source, str | os.PathLike):
        yield source
        return
    with error_context(Path(source)):
        try:
            yield Path(source)
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror}); check the path") from None


def _variables(source: Any, default_name: str) -> Mapping[str, Any]:
    if isinstance(source, Mapping):
        # A dataset keeps numbers such as the discount among its attributes and coordinates.
        scalars = {key: c for key, c in getattr(source, "coords", {}).items() if not c.ndim}
        variables = {**getattr(source, "attrs", {}), **scalars, **source}
        return {str(name): value for name, value in variables.items()}
    if not isinstance(source, Path):
        raise InputError("load takes a path, a data frame or a dictionary; give arrays to MDP")
    if source.suffix.lower() == ".mat":
        return read_mat(source)
    with open(source, "rb") as file:
        if source.suffix.lower() not in (".npz", ".npy") and file.read(2) not in (b"PK", b"\x93N"):
            raise InputError(f"this format is not read; the formats are {FORMATS}")
    return _read_numpy(source, default_name)


def _payoffs(given: Any) -> tuple[str, Any]:
    """What is paid, and whether it is "rewards", "costs" or "losses"."""
    with _opened(given) as source:
        titles = {meaning(str(title)) for title in getattr(source, "columns", ())}
        # The columns of a table [S, A] may be actions that are called l and r.
        is_wide = None in titles and not titles & {"state", "next"}
        if not isinstance(source, Path) and (is_wide or not titles & {"reward", "cost", "loss"}):
            return "rewards", source
        if has_rows(source):
            return spreadsheet.read_payoffs(source)
        return workspace.payoffs(_variables(source, "rewards"))


def read_mat(path: Path) -> dict[str, Any]:
    """The fields of a struct count as variables, unless those have their names. [] is none."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    with open(path, "rb") as file:
        try:
            sizes = [math.prod(shape) for _, shape, kind in whosmat(file) if kind == "double"]
            check_memory("its arrays", 8 * sum(sizes), "make them sparse, or smaller")
            file.seek(0)
            stored = loadmat(file)
        except InputError:
            raise
        except (NotImplementedError, MatReadError, ValueError, TypeError, OSError, IndexError,
                zlib.error):  # fmt: skip
            raise InputError(
                "is damaged, or not a MAT-file of version 7 or below; save it with the option -v7"
            ) from None
    variables = {name: _cells(value) for name, value in stored.items() if name[:2] != "__"}
    for name in [name for name in variables if stored[name].dtype.names and stored[name].size == 1]:
        struct = variables.pop(name)
        for key in struct.dtype.names:
            variables[f"{name}.{key}" if key in variables else key] = _cells(struct[key].item())
    return {
        name: value for name, value in variables.items() if getattr(value, "shape", 1) != (0, 0)
    }


def _cells(value: Any) -> Any:
    """A cell array holds one matrix an action; as sparse ones they are read in that order."""
    from scipy.sparse import csr_array

    if not (isinstance(value, np.ndarray) and value.dtype == object and 1 in value.shape):
        return value
    cells = list(value.ravel())
    square = all(
        np.ndim(c) == 2 and c.shape[0] == c.shape[1] and c.dtype.kind in "fiub" for c in cells
    )
    return [csr_array(cell) for cell in cells] if square else value
