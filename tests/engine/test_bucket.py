import pytest

from dstoch.engine import bucket

obstore = pytest.importorskip("obstore")


def test_a_missing_file_does_not_spare_the_rest_of_its_batch(tmp_path):
    client = obstore.store.LocalStore(tmp_path)  # like Google's and Azure's, it fails for a missing file
    paths = [f"c.{block}" for block in range(200)]
    for path in paths[1:]:
        client.put(path, b"")
    bucket._remove(client, paths)
    assert list(tmp_path.iterdir()) == []
