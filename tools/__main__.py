"""python -m tools: write the schema, the reference page and the pinned interface."""

import tempfile
import warnings

import dstoch
from tools.files import EVERY_KIND, generated

with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore", category=dstoch.DstochWarning):
    for path, text in generated(dstoch.run(EVERY_KIND, folder, quiet=True)).items():
        path.write_text(text, encoding="utf-8")
