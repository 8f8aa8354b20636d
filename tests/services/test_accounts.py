"""The guard that keeps every test away from real object stores."""

import json
import os
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

import dstoch
from dstoch.engine.bucket import SCHEMES

NO_CLIENT = """
import json, os
from dstoch.engine import bucket
bucket._new_client = lambda scheme, bucket, options: options
found = {scheme: bucket.provider_client(scheme, "bucket") for scheme in ("gs", "az")}
try:
    bucket.provider_client("s3", "bucket")
except ValueError as error:
    print(json.dumps([found["gs"]["base_url"], found["az"]["endpoint"], str(error)]))
"""


@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_client_is_made_without_a_server_of_the_tests(scheme):
    with pytest.raises((pytest.fail.Exception, dstoch.StoreError), match=r"own servers|no AWS credentials"):
        dstoch.open(f"{scheme}://bucket/store")


def test_a_subprocess_is_led_to_loopback_or_refused():
    google, azure, amazon = json.loads(subprocess.check_output([sys.executable, "-c", NO_CLIENT]))
    assert {urlsplit(address).hostname for address in (google, azure)} == {"127.0.0.1"}
    assert "no AWS credentials" in amazon
    assert all(map(os.environ.get, ("GOOGLE_SKIP_SIGNATURE", "AZURE_STORAGE_ACCOUNT_KEY")))  # so no role is sought
