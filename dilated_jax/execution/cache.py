"""Compiled programs kept on disk, from one process to the next."""

import importlib
import json
import os
import re
import zlib
from contextlib import suppress
from pathlib import Path

from dilated_jax.errors import InputError

MOST_BYTES = 1e9
ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # as JAX names them; other files are left alone
AUTOTUNING = "xla_gpu_per_fusion_autotune_cache_dir"  # where JAX keeps its timings of GPU kernels
CHECKED = ".dilated-jax-checked.json"  # the entries found whole, so that each is read only once
ZSTANDARD = b"\x28\xb5\x2f\xfd"


def cache_compilations(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that a later process need not compile them again.

    This changes global JAX settings. Each call removes damaged entries, and the least recently
    used ones beyond 1 GB.

    Args:
        folder: by default `~/.cache/dilated-jax`. If JAX already has a cache folder, the default
            is that one, as from `JAX_COMPILATION_CACHE_DIR`. Other programs may share it, so its
            size is left to `JAX_COMPILATION_CACHE_MAX_SIZE`.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    configured = jax.config.values["jax_compilation_cache_dir"]
    if folder is None and configured is not None:
        if configured:  # an empty name turns the cache off
            _repair(Path(configured))
        return
    path = _default_folder() if folder is None else _made(folder)
    compilation_cache.reset_cache()  # JAX would stay with the folder that it opened first
    compilation_cache.set_cache_dir(str(path))
    _trim(path)
    _repair(path)


def _default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dilated-jax"


def _made(folder: str | os.PathLike[str]) -> Path:
    try:
        path = Path(folder).expanduser().absolute()
        path.mkdir(parents=True, exist_ok=True)
    except (OSError, TypeError) as error:
        raise InputError(f"cannot keep a cache in {folder} ({error}); give a folder") from None
    return path


def _entries(folder: Path, *others: Path) -> dict[Path, os.stat_result]:
    """A folder that is missing or read-only, or that another process tidies, stops no run."""
    programs = (path for path in folder.glob("*-cache") if ENTRY.fullmatch(path.name))
    entries = {}
    for path in (*programs, *others):
        with suppress(OSError):
            entries[path] = path.stat()
    return entries


def _trim(folder: Path) -> None:
    timings = filter(os.path.isfile, folder.glob(f"{AUTOTUNING}/**/*"))
    entries, size = _entries(folder, *timings), 0
    for path in sorted(entries, key=lambda path: -entries[path].st_atime):
        size += entries[path].st_size
        if size > MOST_BYTES:
            with suppress(OSError):
                path.unlink()


def _repair(folder: Path) -> None:
    """JAX never replaces an entry, so one that a kill has cut short would fail for ever."""
    checked, whole = {}, {}
    with suppress(OSError, ValueError, TypeError):
        checked = dict(json.loads((folder / CHECKED).read_text()))
    for path, status in _entries(folder).items():
        stamp = [status.st_size, status.st_mtime_ns]
        with suppress(OSError):
            if checked.get(path.name) == stamp or _is_whole(path.read_bytes()):
                whole[path.name] = stamp
            else:
                path.unlink()
    if whole != checked:
        with suppress(OSError):
            (folder / CHECKED).write_text(json.dumps(whole))


def _is_whole(entry: bytes) -> bool:
    """JAX compresses with Zstandard where that is installed, and otherwise with zlib."""
    if not entry.startswith(ZSTANDARD):
        try:
            return bool(zlib.decompress(entry))
        except zlib.error:
            return False
    for name in ("compression.zstd", "zstandard"):
        with suppress(ImportError):
            zstd = importlib.import_module(name)
            try:
                return bool(zstd.decompress(entry))
            except zstd.ZstdError:
                return False
    return True  # another environment's, which this one will not read
