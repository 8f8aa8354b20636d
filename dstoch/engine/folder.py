"""The files of a store, addressed by key. Every write to a store goes through here."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

BOOKS = "_dstoch"  # the engine's own records; no step can have this name
_SCRATCH = f"{BOOKS}/scratch"


@dataclass(frozen=True)
class Folder:
    root: Path

    def read(self, key: str) -> bytes | None:
        try:
            return (self.root / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def read_json(self, key: str) -> dict[str, Any] | None:
        """Return None for a record that is missing or damaged."""
        try:
            record = json.loads(self.read(key) or b"")
        except ValueError:
            return None
        return record if isinstance(record, dict) else None

    def read_checked(self, digests: Mapping[str, str]) -> dict[str, bytes] | None:
        """Return the files with these digests, or None if any is missing or has changed."""
        files = {}
        for key, expected in digests.items():
            content = self.read(key)
            if content is None or digest(content) != expected:
                return None
            files[key] = content
        return files

    def write(self, key: str, content: bytes, *, durable: bool = False) -> None:
        """Replace a file in one move. Only what a digest cannot vouch for needs to be `durable` over a power cut."""
        scratch, target = self.root / _SCRATCH / uuid.uuid4().hex, self.root / key
        for path in (scratch, target):
            path.parent.mkdir(parents=True, exist_ok=True)
        with scratch.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        scratch.replace(target)

    def write_json(self, key: str, record: Mapping[str, Any], *, durable: bool = True) -> None:
        self.write(key, json.dumps(record, indent=1, allow_nan=False).encode(), durable=durable)

    def exists(self, key: str) -> bool:
        return os.path.lexists(self.root / key)

    def names(self, key: str = "") -> list[str]:
        path = self.root / key
        return sorted(os.listdir(path)) if path.is_dir() else []

    def delete(self, key: str) -> None:
        path = self.root / key
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def clear_scratch(self) -> None:
        """Remove the half-written files that a killed run left."""
        shutil.rmtree(self.root / _SCRATCH, ignore_errors=True)


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
