from dstoch.core.kernel_cache import cache_folder
from dstoch.engine import display
from dstoch.engine.display import announce_compilation
from dstoch.engine.progress import ProgressMeter, StepProgress
from tests.helpers import wait_until

HALFWAY = StepProgress("gates", "computing", "replication", 500_000, 1_000_000, 2512.0, 2)


def test_a_log_gets_a_plain_line_now_and_then(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(display.time, "monotonic", lambda: clock[0])
    with display.display() as progress:
        for clock[0] in range(300):
            progress.update(HALFWAY)
    lines = capsys.readouterr().err.splitlines()
    assert set(lines) == {"gates: computing, 500,000 of 1,000,000 replications, 2,500/s, 3.3 min left"}
    assert 5 <= len(lines) <= 10


def test_a_terminal_gets_a_bar(monkeypatch, capsys):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "120"}.items():
        monkeypatch.setenv(name, value)
    with display.display() as progress:
        progress.update(HALFWAY)
    drawn = capsys.readouterr().err
    assert "━" in drawn
    assert "2,500/s, 3.3 min left" in drawn


def test_reused_blocks_do_not_flatter_the_rate(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(display.time, "monotonic", lambda: clock[0])
    meter = ProgressMeter("gates", "computing", "replication", 2000)
    clock[0] = 1
    assert meter.add(fresh=0, reused=1000, cores=1).rate is None
    clock[0] = 11
    assert str(meter.add(fresh=100, reused=0, cores=1)) == "1,100 of 2,000 replications, 10/s, 90 s left"


def test_a_first_compilation_is_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("DSTOCH_CACHE_DIR", str(tmp_path))
    with announce_compilation((said := []).append):
        (cache_folder() / "kernel.lock").touch()
        wait_until(lambda: said)
    assert said[0].startswith("Compiling kernels")
