import atexit
import gc
import os
import threading
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from dstoch.core.kernel_cache import cache_folder
from dstoch.engine import bucket
from dstoch.engine.cluster import local_cluster
from tests.services import accounts

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Some tests give a process another home or temporary folder, in which it would compile every kernel again.
if _kernels := cache_folder():
    os.environ["DSTOCH_CACHE_DIR"] = str(_kernels.parent)

# No test, and no process that one starts, may find the user's accounts or ask a cloud's metadata service for one.
_guard = ExitStack()
_guard.enter_context(accounts.shut_out())
atexit.register(_guard.close)
_DEAD_END = os.environ["AWS_ENDPOINT_URL"]


def pytest_collection_finish():
    gc.freeze()  # or every full collection of garbage walks all the libraries


@pytest.fixture(autouse=True)
def _no_real_bucket(monkeypatch):
    """Make a client only for a server that the test has started."""

    def on_loopback(scheme, bucket, options, make=bucket._new_client):
        endpoint = options.get("base_url" if scheme == "gs" else "endpoint", "")
        if not endpoint.startswith("http://127.0.0.1:") or endpoint == _DEAD_END:
            pytest.fail(f"{scheme}://{bucket} would be looked for beyond the tests' own servers")
        return make(scheme, bucket, options)

    monkeypatch.setattr(bucket, "_new_client", on_loopback)


@pytest.fixture(scope="session")
def client():
    """The session's cluster. A test that counts a cluster's tasks or kills its workers starts its own."""
    with local_cluster(2) as started:
        yield started


@pytest.fixture
def paused_cluster(client):
    """Hold the session's cluster still while a test traces memory, because its heartbeats allocate buffers."""
    paused, resumed = threading.Event(), threading.Event()

    def pause():
        paused.set()
        resumed.wait()

    client.loop.add_callback(pause)
    paused.wait()
    yield
    resumed.set()


@pytest.fixture
def store(tmp_path):
    return tmp_path / "result.zarr"
