import os

import pytest


def require(found, what):
    """Skip a test whose service is missing. Under DSTOCH_REQUIRE_SERVICES=1, as in CI, fail it."""
    if not found:
        (pytest.fail if os.environ.get("DSTOCH_REQUIRE_SERVICES") == "1" else pytest.skip)(f"needs {what}")
