from pathlib import Path

import pytest

import dstoch


@pytest.fixture(scope="session")
def gallery(tmp_path_factory):
    """A store whose pipeline file is gone."""
    folder = tmp_path_factory.mktemp("gallery")
    pipeline = folder / "gallery.toml"
    pipeline.write_bytes(Path(__file__).with_name("gallery.toml").read_bytes())
    with pytest.warns(dstoch.DstochWarning):
        dstoch.run(pipeline, folder / "gallery.zarr", workers=1, quiet=True)
    pipeline.unlink()
    return folder / "gallery.zarr"


@pytest.fixture(scope="session")
def tree(gallery):
    return dstoch.open(gallery)
