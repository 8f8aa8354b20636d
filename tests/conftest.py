import os

import pytest
from hypothesis import HealthCheck, settings

from dstoch.engine import providers
from dstoch.engine.cluster import local_cluster

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# No test, and no process that one starts, may find the user's accounts or ask a cloud's metadata service for one.
for name in list(os.environ):
    if name.startswith(("AWS_", "GOOGLE_", "AZURE_", "SLURM_", "DASK_GATEWAY", "KUBE")):
        del os.environ[name]
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["AWS_SHARED_CREDENTIALS_FILE"] = os.environ["AWS_CONFIG_FILE"] = os.devnull


@pytest.fixture(autouse=True)
def _no_real_bucket(monkeypatch):
    def on_loopback(scheme, bucket, options, make=providers._new_client):
        if scheme != "s3" or not options.get("endpoint", "").startswith("http://127.0.0.1:"):
            pytest.fail(f"{scheme}://{bucket} would be looked for beyond this machine")
        return make(scheme, bucket, options)

    monkeypatch.setattr(providers, "_new_client", on_loopback)


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as started:
        yield started


@pytest.fixture
def store(tmp_path):
    return tmp_path / "result.zarr"
