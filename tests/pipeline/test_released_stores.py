"""A store that an earlier release wrote must open whole, count as finished, and extend."""

import tarfile

import pytest
import xarray as xr

import dstoch
from tests.helpers import ROOT

PIPELINE = ROOT / "tests/stores/format-1.toml"
STEPS = ("gates", "readings", "plant")

pytestmark = pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")


@pytest.fixture
def released(tmp_path):
    with tarfile.open(PIPELINE.with_suffix(".tar.gz")) as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (tmp_path / member.name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    return tmp_path


def assert_same_results(stored, fresh):
    for step in STEPS:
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
