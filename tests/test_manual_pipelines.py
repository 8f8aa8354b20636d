"""Every block of TOML in the manual runs: as it stands, or pasted into the step that the text around it implies."""

import re
import shutil
import sqlite3
import tomllib
from contextlib import closing

import numpy as np
import pytest

import dstoch
from tests.helpers import ROOT
from tests.test_manual import PAGES, blocks

BLOCKS = {f"{page}:{n}": text for page in PAGES for n, (_, text) in enumerate(blocks(page, "toml"), 1)}

PATHS = 'kind = "simulate"\ntimes = [1, 10]\nreplications = 200\n'
SYSTEM = 'kind = "availability"\nhorizon = 10\n'
PAIR = f"""{SYSTEM}structure.works = "pump or valve"
components.default = {{ life = {{ dist = "exponential", mean = 10 }}, repair = {{ dist = "exponential", mean = 1 }} }}
"""
# The first of these patterns that a block matches gives the lines that go above it.
ABOVE = {
    r"^kind =": "",
    r"^like =": f"[steps.station]\n{PAIR}replications = 200\n",
    r"steps\.line": f"[steps.line]\n{PATHS}parameters = {{ nu = 1, mu = 0.5 }}\n",
    r"steps\.unit": f"[steps.unit]\n{PATHS}parameters = {{ a = 0.1, b = 2 }}\n",
    r"wear\.py": f"[steps.s]\n{PATHS}parameters = {{ speed = 0.1, sd = 0.01 }}\n",
    r"^model": f"[steps.s]\n{PATHS}",
    r"^sweep": f"[steps.s]\n{PAIR}replications = 200\n",
    r"^target": f"[steps.s]\n{PAIR}",
    r"^structure": f"[steps.s]\n{SYSTEM}replications = 200\n",
    r"^data": '[steps.s]\nkind = "life-fit"\ndist = "weibull"\n',
}

GATES = """<opsa-mef><define-fault-tree name="plant">
<define-gate name="no_cooling"><and><basic-event name="pump"/><gate name="no_bypass"/></and></define-gate>
<define-gate name="no_bypass">
<or><basic-event name="valve"/><not><house-event name="bypass_open"/></not></or>
</define-gate>
</define-fault-tree></opsa-mef>"""
DATA = """<opsa-mef><model-data>
<define-basic-event name="pump"><float value="0.1"/></define-basic-event>
<define-basic-event name="valve"><float value="0.2"/></define-basic-event>
<define-house-event name="bypass_open"><constant value="false"/></define-house-event>
</model-data></opsa-mef>"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The files that the blocks name."""
    for table in ROOT.glob("pipelines/*.csv"):
        shutil.copy(table, tmp_path)
    shutil.copy(tmp_path / "gamma-inspections.csv", tmp_path / "inspections.csv")
    np.savetxt(tmp_path / "welds.csv", np.eye(100), "%d", ",")
    (tmp_path / "wear.py").write_text(blocks("docs/models.md", "python")[0][1])
    (tmp_path / "gates.xml").write_text(GATES)
    (tmp_path / "data.xml").write_text(DATA)
    with closing(sqlite3.connect(tmp_path / "plant.db")) as database, database:
        database.execute("CREATE TABLE pumps (hours, failed, site)")
        database.executemany("INSERT INTO pumps VALUES (?, ?, 'North')", [(100 * n, n % 4 > 0) for n in range(1, 20)])
    monkeypatch.setenv("PLANT_DB", f"sqlite:///{tmp_path / 'plant.db'}")
    return tmp_path


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")
@pytest.mark.parametrize("block", BLOCKS.values(), ids=BLOCKS)
def test_a_block_runs(block, folder, client):
    text = next(lines for pattern, lines in ABOVE.items() if re.search(pattern, block, re.MULTILINE)) + block
    (folder / "study.toml").write_text(text)
    results = dstoch.run(folder / "study.toml", folder / "study.zarr", client, quiet=True)
    steps = tomllib.loads(text)["steps"]
    kinds = {name: steps[step.get("like", name)]["kind"] for name, step in steps.items()}
    assert {name: result.attrs["kind"] for name, result in results.children.items()} == kinds
