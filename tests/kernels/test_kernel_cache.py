"""A kernel cache that is full or damaged costs a compilation and a notice."""

import resource
import sys
from pathlib import Path

import numpy as np
import pytest

from spacetime.kernels import jit


def double(values):
    for index in range(len(values)):
        values[index] *= 2


def doubled():
    """A new kernel has nothing in memory, as in a new process."""
    values = np.arange(3.0)
    jit.kernel(double)(values)
    return values.tolist()


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)
    jit._warn_once.cache_clear()


def flipped(stored):
    at = stored.index(b"ELF") + 100 if b"ELF" in stored else len(stored) // 2
    return stored[:at] + bytes([stored[at] ^ 1]) + stored[at + 1 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [("nbi", lambda _: b""), ("nbc", lambda stored: stored[:100]), ("nbc", flipped)],
    ids=["empty index", "cut code", "flipped bit"],
)
def test_a_damaged_cache_is_repaired(caplog, suffix, damage):
    doubled()
    (path,) = Path().rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert doubled() == [0, 2, 4] and "is damaged" in caplog.text
    repaired = path.stat()
    caplog.clear()
    jit._warn_once.cache_clear()
    assert doubled() == [0, 2, 4] and "is damaged" not in caplog.text
    assert path.stat().st_ino == repaired.st_ino


def test_a_full_cache_is_done_without(caplog):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        values = doubled()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert values == [0, 2, 4] and "is full" in caplog.text


@pytest.mark.parametrize("lost", ["FunctionCache", "IndexDataCacheFile._dump"])
def test_a_change_in_numbas_private_classes_costs_only_the_cache(caplog, monkeypatch, lost):
    monkeypatch.delitem(sys.modules, "spacetime.kernels.cache_files", raising=False)
    monkeypatch.delattr(f"numba.core.caching.{lost}")
    assert doubled() == [0, 2, 4] and "does not work with Numba" in caplog.text
