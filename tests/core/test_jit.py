import os
import subprocess
import sys

import pytest

from dstoch.core.jit import cache_folder

HELPER = "from dstoch.core.jit import inline\n@inline\ndef offset():\n    return {}\n"
KERNEL = (
    "from dstoch.core.jit import kernel\nfrom helper import offset\n@kernel\ndef add(x):\n    return x + offset()\n"
)


@pytest.mark.slow
def test_the_cache_survives_an_edited_callee_and_damage(tmp_path):
    def call():
        env = os.environ | {"DSTOCH_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", "import entry; print(entry.add(1))"]
        return int(subprocess.check_output(command, cwd=tmp_path, env=env))

    (tmp_path / "entry.py").write_text(KERNEL)
    (tmp_path / "helper.py").write_text(HELPER.format(10))
    assert call() == 11
    (tmp_path / "helper.py").write_text(HELPER.format(20))
    assert call() == 21
    cached = list((tmp_path / "cache").rglob("*.nbc"))
    assert len(cached) == 2
    for file in cached:
        file.write_bytes(file.read_bytes()[:50])
    assert call() == 21


def test_there_is_no_cache_where_it_cannot_be_made(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("DSTOCH_CACHE_DIR", str(tmp_path / "file"))
    assert cache_folder(tmp_path) is None


def test_a_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("DSTOCH_CACHE_DIR", str(tmp_path))
    folder = cache_folder(tmp_path)
    assert folder.parent.stat().st_mode & 0o777 == 0o700
    folder.parent.chmod(0o777)
    assert cache_folder(tmp_path) is None
