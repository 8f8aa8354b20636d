import pytest
from hypothesis import HealthCheck, settings

from dstoch.engine.cluster import local_cluster

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as started:
        yield started


@pytest.fixture
def store(tmp_path):
    return tmp_path / "result.zarr"
