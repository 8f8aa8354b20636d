import html
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
from html.parser import HTMLParser

import pytest
from click.testing import CliRunner

import dstoch
from dstoch.cli.main import cli
from tests.helpers import ROOT

pytestmark = pytest.mark.slow


def command(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def only(gallery, folder, *steps):
    """Copy a store, keeping some of its steps."""
    store = shutil.copytree(gallery, folder / "some.zarr")
    run = json.loads((store / "_dstoch/run.json").read_text())
    for step in set(run["steps"]) - set(steps):
        shutil.rmtree(store / step)
        shutil.rmtree(store / "_dstoch/steps" / step)
    (store / "_dstoch/run.json").write_text(json.dumps(run | {"steps": steps}))
    return store


@pytest.fixture(scope="module")
def page(gallery):
    path = gallery.with_suffix(".html")
    done = command("report", gallery, "--out", path, "--title", "<i>Plant</i> & co")
    assert (done.exit_code, done.stdout, done.stderr) == (0, f"{path}\n", "")
    return path


def test_answers_come_first_then_warnings_plots_and_the_pipeline(page):
    text = Parsed(page).text
    parts = [
        "The system is available",
        "A unit lasts 5 years",
        "Outside what was simulated",
        "The total downtime differs",
        'model = { type = "corrosion", lattice = [30, 40], neighbours = 4 }',
        f"dstoch {dstoch.__version__}, numpy",
    ]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    assert "incomplete" not in text


def test_the_page_is_whole_in_itself_and_names_stay_text(page):
    parsed = Parsed(page)
    assert not {"script", "i", "link", "iframe", "object"} & {tag for tag, _ in parsed.tags}
    assert "improve <script>alert(1)</script> first" in parsed.text
    assert "<i>Plant</i> & co" in parsed.text
    ids = {f"#{attrs['id']}" for _, attrs in parsed.tags if "id" in attrs}
    assert {attrs["href"] for _, attrs in parsed.tags if "href" in attrs} <= ids
    assert all(attrs["src"].startswith("data:") and attrs["alt"] for _, attrs in parsed.tags if "src" in attrs)
    assert str(page.parent) not in parsed.text


# The page allows no script, so another holds it in a frame of the given width and measures it there.
PROBE = """<!doctype html><iframe src="{name}" style="width: {width}px; height: 800px; border: 0" onload="
  const page = this.contentDocument, images = [...page.images];
  page.querySelectorAll('details').forEach(each => each.open = true);
  document.querySelector('pre').textContent = JSON.stringify({{
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    drawn: images.filter(image => image.naturalWidth > 0).length,
    narrowest: Math.min(...images.map(image => image.width)),
    columns: new Set(images.map(image => image.x)).size,
    scripts: page.scripts.length,
  }})"></iframe><pre></pre>"""


@pytest.mark.parametrize(("width", "columns"), [(1280, 2), (375, 1)])
def test_chromium_draws_every_plot_within_the_screen(page, tmp_path, width, columns):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("DSTOCH_REQUIRE_SERVICES") == "1" else pytest.skip)("chromium is not installed")
    probe = page.with_name(f"probe-{width}.html")
    probe.write_text(PROBE.format(name=page.name, width=width))
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path}"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", "--allow-file-access-from-files", "--dump-dom"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)  # or it does not start as root
    shown = subprocess.run([chromium, *flags, probe.as_uri()], capture_output=True, text=True, timeout=180, check=True)
    found = json.loads(html.unescape(re.search(r"<pre>(.*)</pre>", shown.stdout)[1]))
    assert found.pop("narrowest") > 320
    plots = sum(tag == "img" for tag, _ in Parsed(page).tags)
    assert found == {"overflow": 0, "drawn": plots, "columns": columns, "scripts": 0}
    assert plots >= 30


def test_an_unfinished_and_damaged_store_gives_the_rest_and_says_so(gallery, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store = only(gallery, tmp_path, "gates", "plant", "seals")
    (store / "plant/zarr.json").unlink()
    (store / "seals/cdf/c.0").write_bytes(b"")
    (store / "gates/corroded/c.0.0").unlink()
    done = command("report", store)
    parsed = Parsed(tmp_path / "some.html")
    assert done.exit_code == 0
    for gap in (
        'Step "plant" is not finished',
        'Step "seals" is left out',
        'The plot "fan" of step "gates" is left out',
    ):
        assert gap in done.stderr
        assert parsed.text.index(gap) < parsed.text.index('"corroded" is')
    assert [attrs["alt"] for tag, attrs in parsed.tags if tag == "img"] == ["Plot: The surface of run 0 at 10 years"]
    with pytest.warns(dstoch.DstochWarning, match="left out"):
        assert dstoch.write_report(store, "again.html").read_bytes() == (tmp_path / "some.html").read_bytes()


def test_plots_are_saved_as_png_and_svg(gallery, tmp_path):
    store, folder = only(gallery, tmp_path, "pump"), tmp_path / "new/plots"
    done = command(
        "report", store, "--out", tmp_path / "r.html", "--plots", folder, "--plot-format=png", "--plot-format=svg"
    )
    assert done.exit_code == 0
    assert {path.name: path.read_bytes()[:4] for path in folder.iterdir()} == {
        "pump-availability.png": b"\x89PNG",
        "pump-availability.svg": b"<?xm",
    }


def test_a_store_of_the_first_release_gives_a_report(tmp_path):
    with tarfile.open(ROOT / "tests/stores/format-1.tar.gz") as archive:
        archive.extractall(store := tmp_path / "old.zarr", filter="data")
    assert "on average" in Parsed(dstoch.write_report(store, tmp_path / "old.html")).text


def test_a_user_s_function_is_not_run(tmp_path, client):
    source = "from pathlib import Path\nPath(__file__).with_suffix('.ran').touch()\n"
    (tmp_path / "own.py").write_text(source + "def f(rng, times):\n    return {'x': rng.random(len(times))}\n")
    step = {"kind": "simulate", "model": {"type": "python", "function": f"{tmp_path}/own.py:f"}, "times": [1]}
    dstoch.run({"steps": {"own": step | {"replications": 200}}}, tmp_path / "own.zarr", client, quiet=True)
    (tmp_path / "own.ran").unlink()
    script = f"import dstoch; dstoch.write_report({str(tmp_path / 'own.zarr')!r}, {str(tmp_path / 'own.html')!r})"
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", script], check=True)
    assert not (tmp_path / "own.ran").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent", "There is no store at absent"),
        ("{store} --out data.csv", "must end in .html"),
        ("{store} --out {store}/page.html", "inside the store"),
        ("{store} --plots {store}/plots", "inside the store"),
        ("{store} --plots data.csv", "is a file"),
        ("{store} --plot-format svg", "needs --plots"),
    ],
)
def test_bad_input_gets_one_message_and_loses_nothing(gallery, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.csv").write_text("mine")
    done = command("report", *(word.format(store=gallery) for word in arguments.split()))
    assert (done.exit_code, done.stdout, done.stderr.count("Error")) == (2, "", 1)
    assert message in done.stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("data.csv", "mine")]
