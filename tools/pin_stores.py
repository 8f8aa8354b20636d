"""Pin the store format: run small pipelines, and archive their stores for tests/pipeline/test_pinned_stores.py.

    python tools/pin_stores.py tests/stores/format-1 [NAME]...

The pipelines are the examples, shrunk, and those in tests/stores/pipelines. An archive holds a copy of its pipeline and
data, so those may change later. To pin a new format or a new kind of step, add a pipeline, run this with the release
that first writes it, and commit the new archives. An archive that exists is never written again.
"""

import contextlib
import datetime
import gzip
import hashlib
import importlib.metadata
import io
import json
import platform
import runpy
import shutil
import sys
import tarfile
import tempfile
import tomllib
import warnings
from pathlib import Path

import llvmlite.binding
import scipy.stats

import dstoch
from dstoch.engine.cluster import local_cluster

ROOT = Path(__file__).parents[1]
PIPELINE, STORE, ARITHMETIC = "pipeline.toml", "store.zarr", "arithmetic.txt"

# The most that each key of an example may be, by kind of step. A step that lacks the key gets it.
_SHRUNK = {
    "simulate": {"replications": 50},
    "likelihood": {"replications": 100},
    "calibrate": {"replications": 100, "starts": 1, "max_iterations": 2},
    "availability": {"replications": 4, "intervals": 2},
    "hidden-trace": {"replications": 2, "horizon": 3000},
    "hidden-fit": {"starts": 2},
}
_MOST_ROWS = {"tester.csv": 100, "plant-components.csv": 4}
_OTHER_COMPONENTS = {"life": {"dist": "exponential", "mean": 9000}, "repair": {"dist": "exponential", "mean": 24}}


def arithmetic():
    """Return a digest of what decides the last digits of a result: the processor's type and the numerical libraries."""
    libraries = [importlib.metadata.version(name) for name in ("numpy", "scipy", "numba")]
    processor = [llvmlite.binding.get_host_cpu_name(), llvmlite.binding.get_host_cpu_features().flatten()]
    return hashlib.sha256(repr([libraries, processor, platform.libc_ver(), sys.version_info[:2]]).encode()).hexdigest()


def read_pipeline(folder):
    """Return an archive's pipeline as a dict, whose paths are relative to the folder.

    Two tables stand for what only Python can pass: { "scipy.stats" = [NAME, ARGUMENT...] } for a distribution, and
    { callable = [FILE, NAME] } for a function.
    """

    def build(value):
        match value:
            case {"scipy.stats": [name, *arguments]}:
                return getattr(scipy.stats, name)(*arguments)
            case {"callable": [file, name]}:
                return runpy.run_path(str(folder / file))[name]
            case dict():
                return {key: build(item) for key, item in value.items()}
        return value

    return build(tomllib.loads((folder / PIPELINE).read_text(encoding="utf-8")))


def _shrink(example):
    """Return the text of an example that runs in about a second."""
    pipeline = tomllib.loads(example)
    lines = [f"{key} = {_format_toml(value)}" for key, value in pipeline.items() if key != "steps"]
    for name, step in pipeline["steps"].items():
        small = step | {key: min(step.get(key, most), most) for key, most in _SHRUNK.get(step["kind"], {}).items()}
        if step.get("method") == "exact":
            del small["replications"]
            small["tolerance"] = 1e-2
        if isinstance(step.get("components"), str):
            small["components"] = {"data": step["components"], "default": _OTHER_COMPONENTS}
        if "uncertainty" in step:
            small["uncertainty"] = {"draws": 50, "replications": 20}
        if "precision" in step:
            small["precision"] = 1e-2
        if isinstance(step.get("x"), dict):
            small["x"] = step["x"] | {"step": 20 * step["x"]["step"]}
        lines += ["", f"[steps.{name}]", *(f"{key} = {_format_toml(value)}" for key, value in small.items())]
    return "\n".join(lines) + "\n"


def _format_toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_format_toml(item)}" for key, item in value.items()) + " }"
    return value.isoformat() if isinstance(value, datetime.date) else json.dumps(value)


def _copy_inputs(source, folder):
    """Copy a pipeline and the files that it names."""
    text, is_example = source.read_text(encoding="utf-8"), source.parent == ROOT / "pipelines"
    (folder / PIPELINE).write_text(_shrink(text) if is_example else text, encoding="utf-8")
    for file in source.parent.iterdir():
        if f'"{file.name}' in text:
            lines = file.read_bytes().splitlines(keepends=True)
            (folder / file.name).write_bytes(b"".join(lines[: 1 + _MOST_ROWS.get(file.name, len(lines))]))


def _remove_machine_names(store):
    shutil.rmtree(store / "_dstoch/logs")
    for record in [store / "_dstoch/run.json", *store.glob("_dstoch/runs/*")]:
        record.write_text(json.dumps(json.loads(record.read_bytes()) | {"host": "host", "pid": 1}, indent=1))


def _write_archive(folder, archive):
    """Leave out owners and times. Files of one name stand together, because they compress better so."""
    files = sorted((path for path in folder.rglob("*") if path.is_file()), key=lambda path: (path.name, path))
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as tar:
        for path in files:
            member = tarfile.TarInfo(path.relative_to(folder).as_posix())
            member.size = path.stat().st_size
            tar.addfile(member, io.BytesIO(path.read_bytes()))
    archive.write_bytes(gzip.compress(packed.getvalue(), mtime=0))


def pin(source, archive, client):
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        folder = Path(name)
        _copy_inputs(source, folder)
        dstoch.run(read_pipeline(folder), STORE, client, quiet=True)
        _remove_machine_names(folder / STORE)
        (folder / ARITHMETIC).write_text(arithmetic())
        _write_archive(folder, archive)


def main(out, *names):
    warnings.simplefilter("ignore", dstoch.DstochWarning)
    sys.dont_write_bytecode = True
    (out := Path(out).resolve()).mkdir(exist_ok=True)
    with local_cluster(2) as client:
        for source in [*ROOT.glob("pipelines/*.toml"), *ROOT.glob("tests/stores/pipelines/*.toml")]:
            archive = out / f"{source.stem}.tar.gz"
            if not archive.exists() and (source.stem in names or not names):
                pin(source, archive, client)
                print(f"{archive.name}: {archive.stat().st_size:,} bytes")


if __name__ == "__main__":
    main(*sys.argv[1:])
