"""Reach a bucket with its provider's usual credentials. Each process finds its own, so none is ever sent."""

import functools
import os
from datetime import timedelta
from pathlib import Path
from typing import Any

SCHEMES = ("s3", "gs", "az")

# obstore's own limits would retry a wrong address in silence for minutes.
_RETRIES = {
    "max_retries": 10,
    "retry_timeout": timedelta(seconds=60),
    "backoff": {"init_backoff": timedelta(seconds=0.05), "max_backoff": timedelta(seconds=3), "base": 2},
}
_ENDPOINTS = {
    "s3": ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"),
    "gs": ("GOOGLE_BASE_URL",),
    "az": ("AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT"),
}
_AWS_WITHOUT_PROFILE = (
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_SKIP_SIGNATURE",
)


def reach(scheme: str, bucket: str) -> Any:
    """Return obstore's client. A notebook that changes its credentials gets a new one."""
    settings = tuple((name, os.environ[name]) for name in os.environ if name.startswith(("AWS_", "GOOGLE_", "AZURE_")))
    return _client(scheme, bucket, settings)


@functools.lru_cache(maxsize=8)
def _client(scheme: str, bucket: str, _settings: object) -> Any:
    options: dict[str, Any] = _aws_profile() if scheme == "s3" else {}
    endpoint = next(filter(None, map(os.environ.get, _ENDPOINTS[scheme])), options.get("endpoint", ""))
    if endpoint:  # an older obstore may not know the variable, and would go to the provider itself
        options["base_url" if scheme == "gs" else "endpoint"] = endpoint
    if endpoint.startswith("http://"):
        options["client_options"] = {"allow_http": True}
    return _new_client(scheme, bucket, options)


def _new_client(scheme: str, bucket: str, options: dict[str, Any]) -> Any:
    import obstore.store

    return obstore.store.from_url(f"{scheme}://{bucket}", retry_config=_RETRIES, **options)


def _aws_profile() -> dict[str, Any]:
    """obstore reads neither ~/.aws nor the switch that turns off the search for an instance's role."""
    if any(map(os.environ.get, _AWS_WITHOUT_PROFILE)):
        return {}
    files = {"AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials", "AWS_CONFIG_FILE": "~/.aws/config"}
    if "AWS_PROFILE" in os.environ or any(Path(os.environ.get(*file)).expanduser().is_file() for file in files.items()):
        import botocore.session
        from obstore.auth.boto3 import Boto3CredentialProvider

        session = botocore.session.Session()
        if session.get_credentials():
            profile = session.get_scoped_config()
            region = os.environ.get("AWS_REGION") or session.get_config_variable("region")
            named = {"region": region, "endpoint": profile.get("endpoint_url")}
            provider = Boto3CredentialProvider(session, ttl=timedelta(minutes=9))  # botocore renews with 10 to spare
            return {"credential_provider": provider} | {key: value for key, value in named.items() if value}
    elif os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() != "true":
        return {}
    raise ValueError("there are no AWS credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE")
