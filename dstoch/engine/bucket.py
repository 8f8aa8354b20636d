"""A store's files in object storage."""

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
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypedDict

from dstoch.core.errors import StoreError
from dstoch.engine.files import LOCK, A, B, Files, LockHeld, Url, as_json
from dstoch.engine.redaction import redact

if TYPE_CHECKING:
    from obstore.store import ObjectStore

_BLOCKS_AHEAD = 32
_KEYS_A_PAGE = 1000

# Work on a block waits for its requests, so the two cannot share threads.
_blocks = ThreadPoolExecutor(128, thread_name_prefix="dstoch-block")
_requests = ThreadPoolExecutor(64, thread_name_prefix="dstoch-request")


class ObjectVersion(TypedDict, total=False):
    """The metadata that identifies one version of an object. It is empty for an object that does not exist."""

    e_tag: str | None
    version: str | None
    last_modified: datetime


class BucketError(OSError):
    def __str__(self) -> str:
        return f"The object store failed: {self.strerror}"


@dataclass(frozen=True)
class Bucket(Files):
    root: Url
    is_remote: ClassVar[bool] = True

    @classmethod
    def at(cls, address: str) -> "Bucket":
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
    def _reached(self, key: str) -> Iterator[tuple["ObjectStore", str]]:
        """Yield the client and the key's path in the bucket."""
        scheme, _, bucket, *folders = self.root.split("/")
        try:
            yield provider_client(scheme[:-1], bucket), "/".join(filter(None, (*folders, key)))
        except ModuleNotFoundError as error:
            raise BucketError(errno.EIO, f"it needs {error.name}: pip install 'dstoch[storage]'") from None
        except Exception as error:  # obstore and botocore share no base class
            raise BucketError(errno.EIO, _words_of(error)) from None
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # Rust's, which is no Exception and cannot be imported
                raise
            advice = "Look for a space or a line break in the key, token, region or endpoint"
            raise BucketError(errno.EIO, f"no request could be made ({_words_of(error)}). {advice}") from None

    def read(self, key: str) -> bytes | None:
        return self.read_versioned(key)[0]

    def read_versioned(self, key: str) -> tuple[bytes | None, ObjectVersion]:
        with self._reached(key) as (client, path), suppress(FileNotFoundError):
            found = client.get(path)
            meta = found.meta
            return bytes(found.bytes()), meta
        return None, {}

    def write(self, key: str, content: bytes, *, durable: bool = False) -> None:
        with self._reached(key) as (client, path):
            client.put(path, content, use_multipart=False)  # a killed upload in parts would be billed for ever

    def swap(self, key: str, content: bytes, seen: ObjectVersion) -> bool:
        """Write a file only if it is still as `read_versioned` saw it."""
        with self._reached(key) as (client, path):
            from obstore.exceptions import AlreadyExistsError, PreconditionError

            with suppress(AlreadyExistsError, PreconditionError):
                tags = {tag: value for tag in ("e_tag", "version") if (value := seen.get(tag))}
                client.put(path, content, mode=tags if seen else "create")
                return True
        return False

    def exists(self, key: str) -> bool:
        with self._reached(key) as (client, path):
            with suppress(FileNotFoundError):
                if key:
                    return bool(client.head(path))
            return bool(next(iter(client.list(path or None, chunk_size=1)), None))

    def names(self, key: str = "") -> list[str]:
        with self._reached(key) as (client, path):
            found = client.list_with_delimiter(path or None)
        paths = {*found["common_prefixes"], *(entry["path"] for entry in found["objects"])}
        return sorted({other.rpartition("/")[2] for other in paths - {path}})  # a console's empty folder lists itself

    def delete(self, key: str) -> None:
        with self._reached(key) as (client, path):
            itself = _requests.submit(_remove, client, [path])
            for page in client.list(path, chunk_size=_KEYS_A_PAGE):
                _remove(client, [entry["path"] for entry in page])
            itself.result()

    def ancestors(self) -> Iterator[tuple[Files, str]]:
        parts = self.root.split("/")
        return ((Bucket(Url("/".join(parts[:end]))), parts[end]) for end in range(3, len(parts) - 1))

    def lock(self, patience_s: float) -> AbstractContextManager[None]:
        return _hold_lease(self, patience_s)

    def is_locked(self) -> bool:
        return is_held(self)

    def break_lock(self, host: str, pid: int) -> None:
        revoke(self, host, pid)

    def read_ahead(self, function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
        started = (_blocks.submit(function, item) for item in items)
        window = deque(itertools.islice(started, _BLOCKS_AHEAD))
        while window:
            yield window.popleft().result()
            window.extend(itertools.islice(started, 1))

    def write_behind(self, function: Callable[[], None]) -> Future[None]:
        return _blocks.submit(function)

    def map_requests(self, request: Callable[[A], B], items: Iterable[A]) -> list[B]:
        items = list(items)
        return list(_requests.map(request, items) if len(items) > 1 else map(request, items))


def _remove(client: "ObjectStore", paths: list[str]) -> None:
    try:
        client.delete(paths)
    except FileNotFoundError:  # S3 does not mind a missing file, but for the others obstore drops the rest of the batch
        if len(paths) > 1:
            list(_requests.map(lambda path: _remove(client, [path]), paths))


def _words_of(error: BaseException) -> str:
    """Return the provider's own message, without obstore's dump of its internals or the signed request."""
    text = str(error).partition("\n\nDebug source:")[0]
    if said := re.findall(r"<(?:Code|Message)>([^<\n]*)", text):
        text = ": ".join(said)
    elif causes := re.findall(r'message: "([^"]+)"', str(error)):
        text = f"{text} ({causes[-1]})"
    if re.search(r"169\.254\.169\.254|metadata\.google\.internal", text):
        text = f"no credentials were found in the environment, and this machine has no role: {text}"
    return redact(" ".join(text.split()))[:600].rstrip(".")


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


def provider_client(scheme: str, bucket: str) -> "ObjectStore":
    """Return obstore's client. A notebook that changes its credentials gets a new one."""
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


RENEW_S = 10.0
LAPSE_S = 60.0


@contextmanager
def _hold_lease(bucket: "Bucket", patience_s: float) -> Iterator[None]:
    mine = {"holder": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid(), "machine": machine_id()}
    deadline = time.monotonic() + patience_s
    while True:
        lease, seen = _read_lease(bucket)
        # A write whose answer was lost is sent again, and then fails against itself.
        if lease.get("holder") == mine["holder"]:
            break
        if not _is_live(lease, seen):
            if bucket.swap(LOCK, as_json(mine), seen):
                break
            if _read_lease(bucket)[0].get("holder") == mine["holder"]:
                break
        if time.monotonic() > deadline:
            raise LockHeld
        time.sleep(0.3)

    def replace_with(new: Mapping[str, object]) -> None:
        with suppress(OSError):  # the next renewal may get through, and a lease that is not released lapses
            lease, seen = _read_lease(bucket)
            if lease.get("holder") == mine["holder"]:
                bucket.swap(LOCK, as_json(new), seen)

    def renew() -> None:
        while not released.wait(RENEW_S):
            replace_with(mine | {"renewed": time.time()})

    released = threading.Event()
    (renewer := threading.Thread(target=renew, name="dstoch-lease", daemon=True)).start()
    try:
        yield
    finally:
        released.set()
        renewer.join()
        replace_with({"released": mine["holder"]})


def is_held(bucket: "Bucket") -> bool:
    return _is_live(*_read_lease(bucket))


def revoke(bucket: "Bucket", host: str, pid: int) -> None:
    lease, seen = _read_lease(bucket)
    if (lease.get("host"), lease.get("pid")) == (host, pid):
        bucket.swap(LOCK, as_json({"released": lease.get("holder")}), seen)


def machine_id() -> str:
    """Name the space in which this process's number means something. Containers may share a host name."""
    with suppress(OSError):
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _read_lease(bucket: "Bucket") -> tuple[dict[str, Any], "ObjectVersion"]:
    content, seen = bucket.read_versioned(LOCK)
    with suppress(ValueError, TypeError):
        return dict(json.loads(content or b"")), seen
    return {}, seen


def _is_live(lease: Mapping[str, object], seen: "ObjectVersion") -> bool:
    if "holder" not in lease or time.time() - seen["last_modified"].timestamp() > LAPSE_S:
        return False
    if lease.get("machine") != machine_id():
        return True
    import psutil

    try:
        return bool(psutil.Process(lease["pid"]).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
