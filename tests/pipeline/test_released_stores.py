"""A store that an earlier release wrote must open whole, count as finished, and extend."""

import tarfile

import pytest
import xarray as xr

import dstoch
from dstoch.steps.registry import KINDS
from tests.helpers import ROOT, result_files
from tools.files import EVERY_KIND

PIPELINE = ROOT / "tests/stores/format-1.toml"
LARGE_SYSTEM = ROOT / "tests/stores/large-system.toml"
STEPS = ("gates", "readings", "plant")

pytestmark = pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")


def store_of(pipeline, folder):
    with tarfile.open(pipeline.with_suffix(".tar.gz")) as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(archive.extractfile(member).read())
    return folder


@pytest.fixture
def released(tmp_path):
    return store_of(PIPELINE, tmp_path)


def assert_same_results(stored, fresh):
    for step in fresh.children:
        found = stored[step].to_dataset().compute()
        xr.testing.assert_allclose(found, fresh[step].to_dataset()[list(found.variables)].compute(), rtol=1e-6)


def test_format_1_opens_whole_and_is_skipped(released, client, tmp_path_factory, capsys):
    assert_same_results(dstoch.open(released), dstoch.run(PIPELINE, tmp_path_factory.mktemp("fresh"), client))
    dstoch.run(PIPELINE, released, client)
    assert capsys.readouterr().err.count("skipped") == len(STEPS)


def test_format_1_extends_from_its_blocks(released, client, tmp_path_factory, capsys):
    more = {f"{step}.replications": 1500 for step in STEPS}
    extended = dstoch.run(PIPELINE, released, client, overrides=more)
    assert capsys.readouterr().err.count("extended; kept") == len(STEPS)
    assert_same_results(extended, dstoch.run(PIPELINE, tmp_path_factory.mktemp("fresh"), client, overrides=more))


def test_a_large_system_in_shorter_blocks_opens_whole_and_is_skipped(tmp_path, client, capsys):
    released = store_of(LARGE_SYSTEM, tmp_path / "released")
    dstoch.run(LARGE_SYSTEM, released, client)
    assert "skipped" in capsys.readouterr().err
    assert_same_results(dstoch.open(released), dstoch.run(LARGE_SYSTEM, tmp_path / "fresh", client))


@pytest.mark.parametrize("replications", [20, 50])
def test_shorter_blocks_are_not_mixed_with_new_ones_in_a_repair_or_an_extension(tmp_path, client, replications):
    released, keys = store_of(LARGE_SYSTEM, tmp_path / "released"), {"plant.replications": replications}
    (released / "plant/downtime/c.1").unlink()
    again, fresh = (dstoch.run(LARGE_SYSTEM, out, client, overrides=keys) for out in (released, tmp_path / "fresh"))
    xr.testing.assert_identical(again["plant"].to_dataset().compute(), fresh["plant"].to_dataset().compute())


@pytest.mark.slow
def test_a_store_of_every_kind_of_step_opens_whole_and_is_skipped(tmp_path, client, capsys):
    released = store_of(EVERY_KIND, tmp_path)
    tree, plain = dstoch.open(released), xr.open_datatree(released, engine="zarr", consolidated=False, chunks=None)
    assert {result.attrs["kind"] for result in tree.children.values()} == set(KINDS)
    for step, result in tree.children.items():
        arrays = {path.parent.name for path in (released / step).glob("*/zarr.json")}
        assert set(result.variables) == arrays
        xr.testing.assert_equal(result.to_dataset().compute(), plain[step].to_dataset())
    before = result_files(released)
    dstoch.run(EVERY_KIND, released, client)
    assert capsys.readouterr().err.count("skipped") == len(tree.children)
    assert result_files(released) == before
