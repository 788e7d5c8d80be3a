import os
import zlib

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import dilated_jax as dj
from dilated_jax.execution import cache

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def no_cache_yet():
    before = jax.config.values["jax_compilation_cache_dir"]
    compilation_cache.set_cache_dir(None)
    yield
    compilation_cache.set_cache_dir(before)
    compilation_cache.reset_cache()


def compute():
    """A new function each time, so that only the disk can remember it."""
    assert jax.jit(lambda x: 3 * x)(np.float32(2)) == 6


def store(folder, number, size=1000):
    path = folder / f"jit_f-{number:064x}-cache"
    path.write_bytes(zlib.compress(bytes(size), 0))
    os.utime(path, (number, number))
    return path


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_truncated_entry_is_repaired_once(kept, tmp_path):
    dj.cache_compilations(tmp_path / "new")
    compute()
    (entry,) = (tmp_path / "new").glob("*lambda*-cache")
    dj.cache_compilations(tmp_path / "new")
    os.truncate(entry, int(kept * entry.stat().st_size))
    with pytest.warns(UserWarning, match="Error reading"):
        compute()
    dj.cache_compilations(tmp_path / "new")
    compute()
    written = entry.stat().st_mtime_ns
    dj.cache_compilations(tmp_path / "new")
    compute()
    assert entry.stat().st_mtime_ns == written


def test_the_least_recently_used_entries_go_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    folder = tmp_path / "dilated-jax"
    folder.mkdir()
    entries = [store(folder, number) for number in (3, 1, 4, 2)]
    (folder / "my-cache").write_bytes(bytes(9000))
    (folder / cache.CHECKED).write_text('{"cut sho')
    dj.cache_compilations()
    assert set(folder.glob("*-cache")) == {entries[0], entries[2], folder / "my-cache"}
    assert jax.config.values["jax_compilation_cache_dir"] == str(folder)


def test_the_timings_of_gpu_kernels_count_too(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    (timings := tmp_path / "xla_gpu_per_fusion_autotune_cache_dir").mkdir()
    old, new = (timings / f"{number}.textproto" for number in (1, 3))
    for path in (old, new):
        path.write_bytes(bytes(1000))
        os.utime(path, (int(path.stem),) * 2)
    program = store(tmp_path, 2)
    dj.cache_compilations(tmp_path)
    assert (old.exists(), program.exists(), new.exists()) == (False, True, True)


def test_a_folder_that_jax_was_given_is_repaired_but_not_trimmed(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 10)
    whole, cut = store(tmp_path, 1), store(tmp_path, 2)
    os.truncate(cut, 500)
    compilation_cache.set_cache_dir(str(tmp_path))
    dj.cache_compilations()
    assert whole.exists() and not cut.exists()


def test_a_file_is_no_folder(tmp_path):
    with pytest.raises(dj.InputError, match="give a folder"):
        dj.cache_compilations(store(tmp_path, 1))
