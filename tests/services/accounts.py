"""Keep a process, and every process that it starts, away from the user's accounts and from the clouds."""

import os
import socket
from contextlib import closing, contextmanager

SECRET = "dummy-secret-0123456789"
AWS_KEYS = {"AWS_ACCESS_KEY_ID": "dummy-key-id", "AWS_SECRET_ACCESS_KEY": SECRET}

_USERS_OWN = ("AWS_", "GOOGLE_", "AZURE", "SERVICE_ACCOUNT", "IDENTITY_", "SLURM_", "DASK_GATEWAY", "KUBE")


def leading_to(endpoint):
    """Return variables under which every provider is at `endpoint`, and none asks a metadata service for keys."""
    return {
        "AWS_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_METADATA_ENDPOINT": endpoint,  # obstore does not know the switch below
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_CONFIG_FILE": os.devnull,
        "GOOGLE_BASE_URL": endpoint,
        "GOOGLE_BEARER_TOKEN": "dummy-token-0123456789",
        "GOOGLE_SKIP_SIGNATURE": "true",
        "AZURE_STORAGE_ENDPOINT": endpoint,
        "AZURE_STORAGE_ACCOUNT_NAME": "dummy",
        "AZURE_STORAGE_ACCOUNT_KEY": "ZHVtbXkta2V5LTAxMjM0NTY3ODk=",
        "AZURE_MSI_ENDPOINT": endpoint,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }


@contextmanager
def shut_out():
    """Drop the user's accounts for good, and lead every provider to a port of our own, which refuses to connect."""
    for name in [name for name in os.environ if name.startswith(_USERS_OWN)]:
        del os.environ[name]
    with closing(socket.socket()) as dead_end:
        dead_end.bind(("127.0.0.1", 0))
        os.environ.update(leading_to(f"http://127.0.0.1:{dead_end.getsockname()[1]}"))
        yield
