"""The manual's links, commands and snippets."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft7Validator

from dstoch.cli.main import cli
from dstoch.steps.registry import KINDS
from tests.helpers import ROOT
from tools.schema import pipeline_schema

PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in ROOT.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [ROOT / page for page in PAGES], ids=PAGES)
def test_every_link_leads_somewhere(page):
    text = re.sub(r"```.*?```|`[^`\n]*`(?!\])", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [(language, text) for language, text in found if language in languages]


def shell(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    ran = subprocess.run(["bash", "-c", command], cwd=folder, env=os.environ | {"PATH": path}, capture_output=True)
    assert ran.returncode == 0, f"{command}\n{ran.stderr.decode()}"
    return (ran.stderr + ran.stdout).decode()


# The Python of the page on architecture is excerpts of files, which tests/steps/test_new_kind.py runs.
RUNNABLE = [page for page in PAGES if blocks(page, "sh", "console", "python") and page != "docs/architecture.md"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """What the README's reader has by now."""
    folder = tmp_path_factory.mktemp("reader")
    shell("dstoch example haringvliet study && dstoch run study/haringvliet.toml", folder)
    shutil.copytree(folder / "haringvliet.zarr", folder / "study.zarr")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", RUNNABLE)
def test_a_pages_commands_and_snippets_run_and_print_what_it_shows(page, folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    for language, text in blocks(page, "sh", "console", "python"):
        if language == "python":
            shell(shlex.join(["python", "-c", text]), tmp_path)
            continue
        steps = re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.MULTILINE)
        for command, shown in steps if language == "console" else [(line, "") for line in text.splitlines()]:
            if command.startswith(("dstoch submit", "dstoch status")):  # they need a queue: see tests/clusters
                _, name, *arguments = shlex.split(command, comments=True)
                cli.commands[name].make_context(name, arguments)
            elif command.startswith("dstoch"):
                printed = shell(command, tmp_path).splitlines()
                assert [line for line in shown.splitlines() if line not in printed and not line.endswith("...")] == []


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")])
def test_a_pages_pipelines_and_parts_of_steps_have_known_keys(page):
    schema = pipeline_schema()
    for _, text in blocks(page, "toml"):
        table = tomllib.loads(text)
        for step in table["steps"].values() if "steps" in table else [table]:
            kinds = [step["kind"]] if "kind" in step else KINDS
            assert any(Draft7Validator(schema).is_valid({"steps": {"s": {"kind": k} | step}}) for k in kinds), text
