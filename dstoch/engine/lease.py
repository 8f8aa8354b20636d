"""The lock of a store in object storage: a small file that its holder renews, by conditional writes."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dstoch.engine.files import LOCK, LockHeld, as_json

if TYPE_CHECKING:
    from dstoch.engine.bucket import Bucket, ObjectVersion

RENEW_S = 10.0
LAPSE_S = 60.0


@contextmanager
def hold(bucket: "Bucket", patience_s: float) -> Iterator[None]:
    mine = {"holder": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid(), "machine": machine_id()}
    deadline = time.monotonic() + patience_s
    while True:
        lease, seen = _read(bucket)
        # A write whose answer was lost is sent again, and then fails against itself.
        if lease.get("holder") == mine["holder"]:
            break
        if not _is_live(lease, seen):
            if bucket.swap(LOCK, as_json(mine), seen):
                break
            if _read(bucket)[0].get("holder") == mine["holder"]:
                break
        if time.monotonic() > deadline:
            raise LockHeld
        time.sleep(0.3)

    def replace_with(new: Mapping[str, object]) -> None:
        with suppress(OSError):  # the next renewal may get through, and a lease that is not released lapses
            lease, seen = _read(bucket)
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
    return _is_live(*_read(bucket))


def revoke(bucket: "Bucket", host: str, pid: int) -> None:
    lease, seen = _read(bucket)
    if (lease.get("host"), lease.get("pid")) == (host, pid):
        bucket.swap(LOCK, as_json({"released": lease.get("holder")}), seen)


def machine_id() -> str:
    """Name the space in which this process's number means something. Containers may share a host name."""
    with suppress(OSError):
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _read(bucket: "Bucket") -> tuple[dict[str, Any], "ObjectVersion"]:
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
