"""Writing on file systems that are shared, small or faulty."""

import fcntl
import os
import shutil
import socket
import stat
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import case_path, in_process, solve

from spacetime.errors import InputError
from spacetime.parallel.communicator import Communicator
from spacetime.results import regions
from spacetime.results.destination import require_disk


@pytest.fixture
def writes(monkeypatch):
    """The flags of the file at each positioned write."""
    flags = []

    def recorded(descriptor, data, offset, write=os.pwrite):
        flags.append(fcntl.fcntl(descriptor, fcntl.F_GETFL))
        return write(descriptor, data, offset)

    monkeypatch.setattr(os, "pwrite", recorded)
    return flags


def test_each_field_takes_one_synchronous_write(writes):
    solve("heat-small", "r.h5", time__steps=40)
    assert len(writes) == len(["state", "control", "adjoint", "target"])
    assert all(flags & os.O_ACCMODE == os.O_WRONLY and flags & os.O_DSYNC for flags in writes)


def test_pieces_of_any_size_and_order_reach_their_places(monkeypatch):
    monkeypatch.setattr(regions, "_GATHERED_BYTES", 200)
    monkeypatch.setattr(regions, "_LARGEST_WRITE", 150)
    monkeypatch.setattr(regions, "_READ_BYTES", 70)
    random = np.random.default_rng(0)
    values = random.random(2000)
    cuts = np.r_[0, np.sort(random.integers(0, 2000, 150))]
    pieces = list(zip(8 * cuts, np.split(values, cuts[1:]), strict=True))
    path = Path("values")
    for order in (range(len(pieces)), random.permutation(len(pieces))):
        path.write_bytes(b"")
        regions.verify_regions(path, regions.write_regions(path, [pieces[k] for k in order]))
        np.testing.assert_array_equal(np.fromfile(path, "<f8"), values)


@pytest.mark.parametrize("is_one_machine", [True, False])
def test_values_that_the_file_system_zeroes_are_noticed(is_one_machine, capsys, monkeypatch):
    monkeypatch.setattr(Communicator, "ranks_on_this_machine", lambda _: 2 - is_one_machine)
    solve("poisson", "r.h5")
    earlier = Path("r.h5").read_bytes()

    def zeroed(descriptor, data, offset, write=os.pwrite):
        return write(descriptor, bytes(len(data)), offset)

    monkeypatch.setattr(os, "pwrite", zeroed)
    status, _, err = in_process(capsys, "run", case_path("poisson"), "-o", "r.h5")
    assert status == 1 and "read back differ" in err
    assert Path("r.h5").read_bytes() == earlier and sorted(os.listdir()) == ["r.h5", "r.xdmf"]


def test_the_file_is_flushed_before_the_rename_and_the_folder_after(monkeypatch):
    flushed = []

    def recorded(descriptor):
        flushed.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), Path("r.h5").exists()))

    monkeypatch.setattr(os, "fsync", recorded)
    solve("poisson", "r.h5")
    assert flushed[:2] == [(False, False), (True, True)]


def test_only_abandoned_partial_files_are_removed():
    def partial(owner, hours):
        path = Path(f".r.h5.{owner}.partial")
        path.touch()
        os.utime(path, (time.time() - 3600 * hours,) * 2)
        return path

    kept = {
        partial("node1.example.7", 2),
        partial(f"{socket.gethostname()}.{os.getppid()}", 100),
        partial("notes", 100),
    }
    partial("node2.example.7", 25)
    solve("poisson", "r.h5")
    assert set(Path().glob(".*")) == kept


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("poisson", "mesh.cells=[70,70]"),
        ("heat-small", "time.steps=150"),
        ("stokes", "time.steps=30"),
    ],
)
def test_the_disk_must_hold_all_that_is_written(capsys, monkeypatch, name, setting):
    arguments = "run", case_path(name), "--set", setting, "--set", "solver.max_iterations=1"
    arguments += "--set", "solver.rtol=1e-30"
    assert in_process(capsys, *arguments)[0] == 3
    assert len(os.listdir()) == len(["result", "xdmf", "checkpoint"])
    used = sum(path.stat().st_size for path in Path().iterdir())
    for path in Path().iterdir():
        path.unlink()
    for free, status in ((used - 1, 2), (2 * used, 3)):
        monkeypatch.setattr(shutil, "disk_usage", lambda _, free=free: SimpleNamespace(free=free))
        assert in_process(capsys, *arguments)[0] == status


def test_a_checkpoint_on_the_disk_is_not_counted_twice(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    Path("r.checkpoint.h5").write_bytes(bytes(500))
    require_disk(Path("r.h5"), 1500)
    with pytest.raises(InputError, match="needs"):
        require_disk(Path("r.h5"), 1501)
