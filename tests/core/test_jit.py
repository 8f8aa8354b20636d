import importlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections import namedtuple
from types import SimpleNamespace

import numba
import numpy as np
import psutil
import pytest

from dstoch.core import kernel_cache
from dstoch.core.kernel_cache import CacheFile, cache_folder
from dstoch.core.kernel_key import kernel_key

SOURCES = {
    "toy_constants": "import numpy as np\nSTEP = 10\nTABLE = np.zeros(2000)\nWIDTH = 64\nBONUS = 0\nUNUSED = 1\n",
    "toy_extension": """
from llvmlite import ir
from numba import int64
from numba.extending import intrinsic
from toy_constants import WIDTH

def _constant():
    return ir.IntType(WIDTH)(100)

@intrinsic
def hundred(typing):
    return int64(), lambda *_: _constant()

def nothing():
    raise NotImplementedError
""",
    "toy_overload": """
from numba.extending import overload
from toy_extension import nothing

@overload(nothing)
def _():
    return lambda: 0
""",
    "toy_callee": """
from typing import NamedTuple
import toy_constants
from dstoch.core.jit import inline
from toy_constants import STEP, TABLE

class Pair(NamedTuple):
    left: int
    right: int

def make(captured):
    return inline(lambda: captured)

closure = make(0)

@inline
def offset(scale=1):
    # a comment
    return scale * STEP + int(TABLE[1000]) + toy_constants.BONUS + Pair(0, 5).left + closure()

def unrelated():
    return 1
""",
    "toy_entry": """
import toy_overload
from dstoch.core.jit import kernel
from toy_callee import offset
from toy_extension import hundred, nothing

@kernel
def add(x):
    return x + offset() + hundred() + nothing()
""",
}
# Prints the kernel's answer, and whether this process compiled it.
CALL = """
import toy_entry
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    print(toy_entry.add(1), bool(compiled.buffer))
"""


def write_sources(folder, module=None, old="", new=""):
    folder.mkdir(exist_ok=True)
    assert module is None or old in SOURCES[module]
    for name, source in SOURCES.items():
        (folder / f"{name}.py").write_text(source.replace(old, new) if name == module else source)
    return folder


def key_of(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        try:
            return kernel_key(numba.njit(importlib.import_module("toy_entry").add.__wrapped__), (numba.int64,))
        finally:
            for name in SOURCES:
                del sys.modules[name]


@pytest.mark.parametrize(
    "edit",
    [
        ("toy_entry", "x + offset", "x - offset"),
        ("toy_callee", "scale * STEP", "scale + STEP"),
        ("toy_callee", "scale=1", "scale=2"),
        ("toy_callee", "Pair(0, 5)", "Pair(0.0, 5)"),
        ("toy_callee", "left: int\n    right: int", "right: int\n    left: int"),
        ("toy_callee", "make(0)", "make(1)"),
        ("toy_callee", "import inline", "import subroutine as inline"),
        ("toy_constants", "STEP = 10", "STEP = 11"),
        ("toy_constants", "STEP = 10", "STEP = np.int32(10)"),
        ("toy_constants", "BONUS = 0", "BONUS = 1"),
        ("toy_constants", "UNUSED", "TABLE[1000]"),
        ("toy_constants", "WIDTH = 64", "WIDTH = 32"),
        ("toy_extension", "(100)", "(101)"),
        ("toy_extension", "def nothing", "ir.IntType(8)\ndef nothing"),
        ("toy_overload", "lambda: 0", "lambda: 1"),
    ],
    ids=lambda edit: edit[2],
)
def test_the_key_changes_with_all_that_a_kernel_reaches(tmp_path, edit):
    keys = {key_of(write_sources(tmp_path / "before")), key_of(write_sources(tmp_path / "after", *edit))}
    assert len(keys - {None}) == 2


@pytest.mark.parametrize(
    "edit",
    [
        (),
        ("toy_callee", "# a comment", '"""A docstring."""\n\n    # another comment'),
        ("toy_callee", "return 1", "return 2"),
        ("toy_callee", "offset(scale=1)", "offset(scale: int = 1) -> int"),
        ("toy_constants", "UNUSED = 1", "UNUSED = 2"),
        ("toy_extension", "def _constant():", '# a comment\ndef _constant() -> object:\n    """A docstring."""'),
    ],
)
def test_the_key_ignores_the_path_the_prose_and_unrelated_code(tmp_path, edit):
    before = key_of(write_sources(tmp_path / "before"))
    assert before is not None
    assert key_of(write_sources(tmp_path / "after", *edit)) == before


def test_a_module_that_is_passed_around_counts_whole(tmp_path):
    def key(name, bonus):
        folder = write_sources(tmp_path / name, "toy_constants", "BONUS = 0", f"BONUS = {bonus}")
        (folder / "toy_overload.py").write_text("from toy_constants import BONUS\n")
        (folder / "toy_entry.py").write_text(SOURCES["toy_entry"].replace("nothing()", "(m := toy_overload).BONUS"))
        return key_of(folder)

    assert len({key("before", 0), key("after", 1)} - {None}) == 2


def test_a_kernel_that_reaches_an_unknown_value_has_no_key(tmp_path):
    assert key_of(write_sources(tmp_path, "toy_constants", "STEP = 10", "STEP = object()")) is None


def test_the_key_changes_with_the_signature_and_the_compiler(monkeypatch):
    def key(argument):
        return kernel_key(numba.njit(lambda x: x), (numba.typeof(argument),))

    pairs = [namedtuple("Pair", fields)(1, 2) for fields in ("left right", "right left")]
    keys = [key(argument) for argument in (1, 1.0, np.zeros(2), np.zeros(4)[::2], *pairs)]
    for owner, name, value in [(numba, "__version__", "0"), (numba.config, "BOUNDSCHECK", 1)]:
        monkeypatch.setattr(owner, name, value)
        keys.append(key(1))
    assert len(set(keys) - {None}) == 8


@pytest.mark.slow
def test_processes_share_a_kernel_until_it_is_edited_or_damaged(tmp_path, monkeypatch):
    def call(*folders):
        command, runs = [sys.executable, "-B", "-c", CALL], []
        for folder in folders:
            runs.append(subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True))
        return sorted(run.communicate()[0].strip() for run in runs)

    monkeypatch.setenv("DSTOCH_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("PYTHONHASHSEED", "random")
    here = write_sources(tmp_path / "here")
    there = shutil.copytree(here, tmp_path / "there", copy_function=shutil.copy)
    assert call(here, there) == ["111 False", "111 True"]

    (file,) = cache_folder().glob("*.kernel")
    file.write_bytes(file.read_bytes()[:50])
    assert call(here, there) == ["111 False", "111 True"]

    write_sources(here, "toy_callee", "scale * STEP", "scale + STEP")
    write_sources(there, "toy_constants", "STEP = 10", "STEP = 20")
    assert call(here, there) == ["112 True", "121 True"]


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: data[:-1], lambda data: data[:40] + b"?" + data[41:], lambda data: data[::-1]],
    ids=["empty", "truncated", "one byte", "garbage"],
)
def test_a_damaged_file_reads_as_absent_and_is_replaced(tmp_path, damage):
    file = CacheFile(tmp_path, "name")
    file.write(b"machine code")
    file.path.write_bytes(damage(file.path.read_bytes()))
    assert file.read() is None
    file.write(b"machine code")
    assert file.read() == b"machine code"


def test_a_cache_that_vanishes_stops_nothing(tmp_path):
    (tmp_path / "file").touch()
    file = CacheFile(tmp_path / "file", "name")
    with file.lock():
        file.write(b"machine code")
    assert file.read() is None


def test_the_least_recently_used_kernels_are_deleted(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "MAX_BYTES", 2500)
    used, unused, new = (CacheFile(tmp_path, name) for name in ("used", "unused", "new"))
    for time, file in enumerate([used, unused]):
        file.write(bytes(1000))
        os.utime(file.path, (time, time))
    used.read()
    new.write(bytes(1000))
    assert set(tmp_path.iterdir()) == {used.path, new.path}


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is for Linux")
@pytest.mark.parametrize(
    ("file_system", "home", "parent"),
    [("ext4", "home", "home/dstoch"), ("nfs4", "home", "temp"), ("lustre", "home", "temp"), ("xfs", "file", "temp")],
)
def test_the_cache_is_in_the_home_folder_if_that_is_local_and_writable(
    tmp_path, monkeypatch, file_system, home, parent
):
    mounts = {"/": "ext4", str(tmp_path / home): file_system}
    partitions = [SimpleNamespace(mountpoint=place, fstype=kind, opts="rw") for place, kind in mounts.items()]
    (tmp_path / "file").touch()
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: partitions)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / home))
    monkeypatch.delenv("DSTOCH_CACHE_DIR", raising=False)
    assert cache_folder().parent == tmp_path / parent


def test_there_is_no_cache_where_it_cannot_be_made(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("DSTOCH_CACHE_DIR", str(tmp_path / "file"))
    assert cache_folder() is None


def test_a_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("DSTOCH_CACHE_DIR", str(tmp_path))
    folder = cache_folder()
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert cache_folder() is None
