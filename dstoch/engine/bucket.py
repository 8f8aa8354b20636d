"""This module keeps a store's files in object storage: S3, Google Cloud Storage or Azure.

Each process finds its own credentials in the provider's usual places, so none is ever sent to a worker. The store's
lock is a lease: a small object that its holder keeps renewing with conditional writes.
"""

import errno
import functools
import itertools
import json
import os
import re
import socket
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypedDict

from dstoch.core.errors import StoreError
from dstoch.engine.files import LOCK, A, B, Files, LockHeld, Url, as_json
from dstoch.inputs.redaction import redact

if TYPE_CHECKING:
    from obstore.store import ObjectStore

RENEW_S, LAPSE_S = 10.0, 60.0  # how often a lease is renewed, and how long it lasts without renewal
_BLOCKS_AHEAD = 32
_KEYS_PER_PAGE = 1000
SCHEMES = ("s3", "gs", "az")

# With its defaults, obstore would silently retry a wrong address for minutes.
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

# Work on a block waits for its requests, so sharing one pool could deadlock.
_block_threads = ThreadPoolExecutor(128, thread_name_prefix="dstoch-block")
_request_threads = ThreadPoolExecutor(64, thread_name_prefix="dstoch-request")


class ObjectVersion(TypedDict, total=False):
    """The metadata that identifies one version of an object. It is empty for an object that does not exist."""

    e_tag: str | None
    version: str | None
    last_modified: datetime


class BucketError(OSError):
    """A request to the object store failed."""

    def __str__(self) -> str:
        return f"The object store failed: {self.strerror}"


@dataclass(frozen=True)
class Bucket(Files):
    """The files under one prefix of a bucket."""

    root: Url
    is_remote: ClassVar[bool] = True

    @classmethod
    def at(cls, address: str) -> "Bucket":
        """Check an address such as s3://BUCKET/FOLDER, and return its files. No request is made."""
        scheme, _, rest = address.partition("://")
        bucket, *folders = rest.rstrip("/").split("/")
        if scheme not in SCHEMES:
            raise StoreError(f"A store is a folder, or begins with s3://, gs:// or az://, not with {scheme}://.")
        if "@" in bucket or ":" in bucket or "?" in rest:
            raise StoreError("A store's address may hold no credentials or options. Put them in the environment.")
        if not re.fullmatch(r"[\w.-]+", bucket, re.ASCII) or {"", ".", ".."} & set(folders) or not rest.isprintable():
            raise StoreError(f'"{address}" is not the address of a store. Write {scheme}://BUCKET/FOLDER.')
        return cls(Url("/".join([f"{scheme}://{bucket}", *folders])))

    @contextmanager
    def _request(self, key: str) -> Iterator[tuple["ObjectStore", str]]:
        """Yield the client and the key's path in the bucket, and turn every failure into a BucketError."""
        scheme, _, bucket, *folders = self.root.split("/")
        try:
            yield provider_client(scheme[:-1], bucket), "/".join(filter(None, (*folders, key)))
        except ModuleNotFoundError as error:
            raise BucketError(errno.EIO, f"it needs {error.name}: pip install 'dstoch[storage]'") from None
        except Exception as error:  # obstore and botocore share no base class
            raise BucketError(errno.EIO, _provider_message(error)) from None
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # a Rust panic, whose class cannot be imported
                raise
            advice = "Look for a space or a line break in the key, token, region or endpoint"
            raise BucketError(errno.EIO, f"no request could be made ({_provider_message(error)}). {advice}") from None

    def read(self, key: str) -> bytes | None:
        return self.read_versioned(key)[0]

    def read_versioned(self, key: str) -> tuple[bytes | None, ObjectVersion]:
        """Return a file's content, or None if it is missing, and its version for `swap`."""
        with self._request(key) as (client, path), suppress(FileNotFoundError):
            found = client.get(path)
            meta = found.meta
            return bytes(found.bytes()), meta
        return None, {}

    def write(self, key: str, content: bytes, *, durable: bool = False) -> None:
        with self._request(key) as (client, path):
            client.put(path, content, use_multipart=False)  # the parts of a killed upload are billed for ever

    def swap(self, key: str, content: bytes, seen: ObjectVersion) -> bool:
        """Write a file only if it is unchanged since `read_versioned`, and return whether it was written."""
        with self._request(key) as (client, path):
            from obstore.exceptions import AlreadyExistsError, PreconditionError

            with suppress(AlreadyExistsError, PreconditionError):
                tags = {tag: value for tag in ("e_tag", "version") if (value := seen.get(tag))}
                client.put(path, content, mode=tags if seen else "create")
                return True
        return False

    def exists(self, key: str) -> bool:
        with self._request(key) as (client, path):
            with suppress(FileNotFoundError):
                if key:
                    return bool(client.head(path))
            return bool(next(iter(client.list(path or None, chunk_size=1)), None))

    def names(self, key: str = "") -> list[str]:
        with self._request(key) as (client, path):
            found = client.list_with_delimiter(path or None)
        paths = {*found["common_prefixes"], *(entry["path"] for entry in found["objects"])}
        return sorted({other.rpartition("/")[2] for other in paths - {path}})  # an empty folder may list itself

    def delete(self, key: str) -> None:
        with self._request(key) as (client, path):
            itself = _request_threads.submit(_remove, client, [path])
            for page in client.list(path, chunk_size=_KEYS_PER_PAGE):
                _remove(client, [entry["path"] for entry in page])
            itself.result()

    def ancestors(self) -> Iterator[tuple[Files, str]]:
        parts = self.root.split("/")
        return ((Bucket(Url("/".join(parts[:end]))), parts[end]) for end in range(3, len(parts) - 1))

    @contextmanager
    def lock(self, patience_s: float) -> Iterator[None]:
        """Take the lease, renew it from a thread, and release it on exit. Raise LockHeld after `patience_s`."""
        holder = uuid.uuid4().hex
        own = {"holder": holder, "host": socket.gethostname(), "pid": os.getpid(), "machine": machine_id()}
        deadline = time.monotonic() + patience_s
        while True:
            lease, seen = _read_lease(self)
            # If the reply to our write was lost, its retry fails although the lease is already ours.
            if lease.get("holder") == holder:
                break
            is_free = not _is_live(lease, seen)
            if is_free and (self.swap(LOCK, as_json(own), seen) or _read_lease(self)[0].get("holder") == holder):
                break
            if time.monotonic() > deadline:
                raise LockHeld
            time.sleep(0.3)

        def replace_with(new: Mapping[str, object]) -> None:
            with suppress(OSError):  # the next renewal may get through, and a lease that is not released lapses
                lease, seen = _read_lease(self)
                if lease.get("holder") == holder:
                    self.swap(LOCK, as_json(new), seen)

        def renew() -> None:
            while not released.wait(RENEW_S):
                replace_with(own | {"renewed": time.time()})

        released = threading.Event()
        (renewer := threading.Thread(target=renew, name="dstoch-lease", daemon=True)).start()
        try:
            yield
        finally:
            released.set()
            renewer.join()
            replace_with({"released": holder})

    def is_locked(self) -> bool:
        return _is_live(*_read_lease(self))

    def break_lock(self, host: str, pid: int) -> None:
        lease, seen = _read_lease(self)
        if (lease.get("host"), lease.get("pid")) == (host, pid):
            self.swap(LOCK, as_json({"released": lease.get("holder")}), seen)

    def read_ahead(self, function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
        started = (_block_threads.submit(function, item) for item in items)
        window = deque(itertools.islice(started, _BLOCKS_AHEAD))
        while window:
            yield window.popleft().result()
            window.extend(itertools.islice(started, 1))

    def write_behind(self, function: Callable[[], None]) -> Future[None]:
        return _block_threads.submit(function)

    def map_requests(self, request: Callable[[A], B], items: Iterable[A]) -> list[B]:
        items = list(items)
        return list(_request_threads.map(request, items) if len(items) > 1 else map(request, items))


def _remove(client: "ObjectStore", paths: list[str]) -> None:
    """Delete objects, some of which may be missing.

    S3 ignores a missing object. With the other providers obstore abandons the batch, so each is then deleted alone.
    """
    try:
        client.delete(paths)
    except FileNotFoundError:
        if len(paths) > 1:
            list(_request_threads.map(lambda path: _remove(client, [path]), paths))


def _provider_message(error: BaseException) -> str:
    """Return the provider's own message, without obstore's dump of its internals or the signed request."""
    text = str(error).partition("\n\nDebug source:")[0]
    if parts := re.findall(r"<(?:Code|Message)>([^<\n]*)", text):
        text = ": ".join(parts)
    elif causes := re.findall(r'message: "([^"]+)"', str(error)):
        text = f"{text} ({causes[-1]})"
    if re.search(r"169\.254\.169\.254|metadata\.google\.internal", text):
        text = f"no credentials were found in the environment, and this machine has no role: {text}"
    return redact(" ".join(text.split()))[:600].rstrip(".")


def provider_client(scheme: str, bucket: str) -> "ObjectStore":
    """Return obstore's client for a bucket. It is cached until the provider's environment variables change."""
    settings = tuple((name, os.environ[name]) for name in os.environ if name.startswith(("AWS_", "GOOGLE_", "AZURE_")))
    return _client(scheme, bucket, settings)


@functools.lru_cache(maxsize=8)
def _client(scheme: str, bucket: str, _settings: object) -> "ObjectStore":
    options = _aws_profile() if scheme == "s3" else {}
    endpoint = next(filter(None, map(os.environ.get, _ENDPOINTS[scheme])), str(options.get("endpoint", "")))
    if endpoint:  # an older obstore may not know the variable, and would go to the provider itself
        options["base_url" if scheme == "gs" else "endpoint"] = endpoint
    if endpoint.startswith("http://"):
        options["client_options"] = {"allow_http": True}
    return _new_client(scheme, bucket, options)


def _new_client(scheme: str, bucket: str, options: dict[str, object]) -> "ObjectStore":
    import obstore.store

    return obstore.store.from_url(f"{scheme}://{bucket}", retry_config=_RETRIES, **options)


def _aws_profile() -> dict[str, object]:
    """Return the client options that the user's AWS profile implies, or raise if there can be no credentials.

    obstore itself reads neither ~/.aws nor AWS_EC2_METADATA_DISABLED.
    """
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
            provider = Boto3CredentialProvider(session, ttl=timedelta(minutes=9))  # botocore renews 10 minutes early
            return {"credential_provider": provider} | {key: value for key, value in named.items() if value}
    elif os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() != "true":
        return {}
    raise ValueError("there are no AWS credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE")


def machine_id() -> str:
    """Identify the namespace in which this process's id is valid. A host name will not do, as containers share it."""
    with suppress(OSError):
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _read_lease(bucket: Bucket) -> tuple[dict[str, Any], ObjectVersion]:
    """Return the lease, which is empty if it is missing or damaged, and its version."""
    content, seen = bucket.read_versioned(LOCK)
    with suppress(ValueError, TypeError):
        return dict(json.loads(content or b"")), seen
    return {}, seen


def _is_live(lease: Mapping[str, object], seen: ObjectVersion) -> bool:
    """Return whether a lease is still held: it has not lapsed, and its holder is not known to be dead."""
    if "holder" not in lease or time.time() - seen["last_modified"].timestamp() > LAPSE_S:
        return False
    if lease.get("machine") != machine_id():
        return True
    import psutil

    with suppress(psutil.NoSuchProcess):
        return bool(psutil.Process(lease["pid"]).status() != psutil.STATUS_ZOMBIE)
    return False
