"""A new kind of step needs one folder and one line of the registry, and then works with everything else."""

import re

import numpy as np
import pytest
from click.testing import CliRunner

import dstoch
from dstoch.cli.main import cli
from dstoch.steps.registry import KINDS, load_kind
from tests.helpers import ROOT, assert_estimate

PIPELINE = """
[steps.tests]
kind = "life-fit"
dist = "exponential"
data = { time = [1, 2, 3, 4, 5, 9], status = ["F", "F", "F", "F", "F", "F"] }

[steps.part]
kind = "stress-strength"
stress = { dist = "exponential", mean = 1 }
strength = { from = "tests" }
replications = 10_000

[steps.loads]
like = "part"
sweep.load = { key = "stress.mean", values = [1, 4, 12] }
"""


@pytest.fixture
def pipeline(monkeypatch, tmp_path):
    monkeypatch.setitem(KINDS, "stress-strength", "tests.steps.stress_strength")
    (tmp_path / "study.toml").write_text(PIPELINE)
    return tmp_path / "study.toml"


def test_a_new_kind_takes_a_fit_and_is_swept_extended_printed_and_plotted(pipeline, store, client, capsys):
    tree = dstoch.run(pipeline, store, client)
    assert_estimate(tree["part"], "failure", 1 / (1 + 4))  # of two exponentials, with means of 1 and 4
    assert_estimate(tree["loads"], "failure", np.array([1, 4, 12]) / [5, 8, 16])
    assert list(dstoch.plots(tree["loads"])) == ["sweep", "outcomes"]

    dstoch.run(pipeline, store, client, overrides={"part.replications": 20_000})
    assert capsys.readouterr().err.count("extended; kept") == 2

    assert "failure at 3 points" in CliRunner().invoke(cli, ["show", str(store), "loads"]).stdout
    assert (
        "20,000 replications"
        in CliRunner().invoke(cli, ["check", str(pipeline), "--set", "part.replications=2e4"]).stdout
    )
    page = dstoch.write_report(store, store.with_suffix(".html")).read_text(encoding="utf-8")
    for text in ("A part fails with a chance of 20%", "Does the part hold?", "The effect of load", "tests as exact"):
        assert text in page


def test_the_manual_shows_that_very_kind():
    manual = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").partition("## Adding a kind of step")[2]
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/steps/stress_strength/*.py"))
    excerpts = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    assert len(excerpts) >= 3
    for excerpt in excerpts:
        assert excerpt in source


def test_shared_code_names_no_kind():
    """Only the registry may. `dstoch fit` is the life fit's own command."""
    shared = [
        path for folder in ("report", "pipeline", "engine", "steps/meta") for path in ROOT.glob(f"dstoch/{folder}/*.py")
    ]
    shared += [path for path in ROOT.glob("dstoch/steps/*.py") if path.name != "registry.py"]
    assert len(shared) > 30
    names = [*(f'"{name}"' for name in KINDS), *KINDS.values()]
    code = {path: re.sub(r">>> .*", "", path.read_text(encoding="utf-8")) for path in shared}  # but for examples
    assert [(file, name) for file, text in code.items() for name in names if name in text] == []


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_has_its_name_in_the_registry(name):
    assert load_kind(name).name == name
