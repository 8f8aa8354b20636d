"""Where the generated files lie, and what they should hold."""

import json
from pathlib import Path

from tools.interface import promises
from tools.reference import reference
from tools.schema import pipeline_schema

ROOT = Path(__file__).parents[1]
EVERY_KIND = ROOT / "tests/stores/every-kind.toml"
PINNED = ROOT / "tests/interface.txt"


def pinned():
    return set(PINNED.read_text(encoding="utf-8").splitlines())


def generated(tree):
    """`tree` is the result of EVERY_KIND. A promise is only ever added, never taken back."""
    return {
        ROOT / "dstoch/pipeline.schema.json": json.dumps(pipeline_schema(), indent=1) + "\n",
        ROOT / "docs/reference.md": reference(),
        PINNED: "".join(f"{line}\n" for line in sorted(pinned() | promises(tree))),
    }
