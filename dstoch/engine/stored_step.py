"""This module manages one step's files in a store.

A step is published, and has a result for readers, exactly while its Zarr group has metadata.
"""

import json
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from dstoch.core.statistic import BlockSummary
from dstoch.engine.encoding import ZARR_JSON, array_metadata, chunk_name, encode_chunk, group_metadata, pack, unpack
from dstoch.engine.files import METADATA_DIR, Files, digest
from dstoch.engine.progress import StepProgress
from dstoch.engine.release import versions

if TYPE_CHECKING:
    import xarray as xr

    from dstoch.engine.blocks import Blocks


@dataclass(frozen=True)
class StepRecord:
    """The content of a step's step.json.

    `settings` is the resolved step as it was last asked for, and `finished` as it was when it last finished.
    """

    settings: dict[str, Any]
    versions: dict[str, str]
    epoch: str  # tags the blocks that belong to these settings; it changes when the step starts afresh
    finished: dict[str, Any] | None = None
    digests: dict[str, str] = field(default_factory=dict)  # of the published files, apart from the blocks' chunks
    sources: dict[str, str] = field(default_factory=dict)  # the digest of each other step's result that it used


class Completion(TypedDict):
    """A completion record: it says that one block or batch is done, and holds its summary."""

    items: list[int] | str  # a block's first item, end and labels, or the digest of a batch's items
    digests: NotRequired[dict[str, str]]  # of a block's chunks, by key
    summary: BlockSummary


@dataclass(frozen=True)
class StoredStep:
    """One step of a store: its record, its completion records and its published result."""

    folder: Files
    name: str

    @property
    def metadata_dir(self) -> str:
        return f"{METADATA_DIR}/steps/{self.name}"

    def record(self) -> StepRecord | None:
        """Return the step's record, or None if it is missing or damaged."""
        try:
            return StepRecord(**self.folder.read_json(f"{self.metadata_dir}/step.json") or {})
        except TypeError:
            return None

    def is_finished(self) -> bool:
        """Return whether the step is published. Its files may still be damaged."""
        record = self.record()
        return (record is None or bool(record.digests)) and self.folder.exists(f"{self.name}/{ZARR_JSON}")

    def read_completion(self, dim: str, block: int, epoch: str) -> Completion | None:
        """Return a block's completion record, or None unless it is intact and of this epoch."""
        completion = unpack(self.folder.read(self.completion_key(dim, block)))
        return completion if completion and completion.get("epoch") == epoch else None

    def completion_key(self, dim: str, block: int) -> str:
        return f"{self.metadata_dir}/blocks/{dim}.{block}"

    @staticmethod
    def pack_completion(epoch: str, completion: Completion) -> bytes:
        return pack({"epoch": epoch, **completion})

    def completion_limits(self) -> dict[str, int]:
        """Return, for each dimension, one more than the last block that has a completion record."""
        first: dict[str, int] = {}
        for dim, _, block in (name.rpartition(".") for name in self.folder.names(f"{self.metadata_dir}/blocks")):
            if block.isdecimal():
                first[dim] = max(first.get(dim, 0), int(block) + 1)
        return first

    def result_digest(self) -> str:
        """Return a digest that changes whenever the published result does."""
        record = self.record()
        return digest(json.dumps(record and record.digests, sort_keys=True).encode())

    def changed_sources(self) -> list[str]:
        """Return the steps that this result depends on, directly or not, and that have changed since it used them.

        That happens when a pipeline recomputes the source but does not include this step.
        """
        changed, pending = dict[str, None](), [self.name]
        for name in pending:
            record = StoredStep(self.folder, name).record()
            for source, taken in record.sources.items() if record else ():
                if StoredStep(self.folder, source).result_digest() != taken:
                    changed[source] = None
                elif source not in pending:
                    pending.append(source)
        return list(changed)

    def unpublish(self) -> None:
        """Hide the result from readers. Its blocks stay in the store."""
        self.folder.delete(f"{self.name}/{ZARR_JSON}")
        self.folder.delete(f"{self.metadata_dir}/progress.json")

    def attributes(self) -> dict[str, Any]:
        """Return the attributes of the published result."""
        return dict((self.folder.read_json(f"{self.name}/{ZARR_JSON}") or {}).get("attributes", {}))

    def part(self, name: str) -> "StoredStep":
        """Return the place for the blocks of one part of this step, such as a point of a sweep."""
        return _StoredPart(self.folder, f"{self.metadata_dir}/parts/{name}")

    def begin(
        self, settings: dict[str, Any], *, afresh: bool, sources: Mapping[str, str] | None = None, layout: str = ""
    ) -> StepRecord:
        """Unpublish the result, and record the settings that are now asked for.

        With `afresh`, also delete all stored blocks. If only `layout` has changed, delete the step's own blocks but
        keep those of its parts.
        """
        before = None if afresh else self.record()
        epoch = (parts_epoch(before.epoch) if before else uuid.uuid4().hex) + (f".{layout}" if layout else "")
        self.unpublish()
        if afresh:
            self.folder.delete(f"{self.metadata_dir}/parts")
        if afresh or (before and before.epoch != epoch):
            self.folder.delete(f"{self.metadata_dir}/blocks")
            self.folder.delete(self.name)
        finished = before.finished if before else None
        record = StepRecord(settings, versions(), epoch, finished, sources=dict(sources or {}))
        self._save(record)
        return record

    def publish(self, record: StepRecord, result: "xr.Dataset", filled: "Iterable[Blocks[object]]") -> None:
        """Write the result and the kept variables' metadata. The group's metadata comes last, and publishes them."""
        files = dict(_array_files(result, filled))
        provenance = {"settings": json.dumps(record.settings), "versions": json.dumps(record.versions)}
        labels = [str(name) for name in result.coords if name not in result.dims]
        coordinates = {"coordinates": " ".join(labels)} if labels else {}
        files[ZARR_JSON] = group_metadata(result.attrs | provenance | coordinates)
        files = {f"{self.name}/{key}": content for key, content in files.items()}
        digests = {key: digest(content) for key, content in files.items()}
        group = dict([files.popitem()])
        self.folder.write_all(files)
        self.folder.write_all(group)
        self._save(replace(record, finished=record.settings, digests=digests))

    def save_progress(self, state: StepProgress) -> None:
        self.folder.write_json(f"{self.metadata_dir}/progress.json", asdict(state), durable=False)

    def progress(self) -> Mapping[str, object] | None:
        return self.folder.read_json(f"{self.metadata_dir}/progress.json")

    def _save(self, record: StepRecord) -> None:
        self.folder.write_json(f"{self.metadata_dir}/step.json", asdict(record))


class _StoredPart(StoredStep):
    """The blocks of one part of a step. They are not in its result, so they lie wholly in its metadata folder."""

    @property
    def metadata_dir(self) -> str:
        return self.name


def parts_epoch(epoch: str) -> str:
    """Return the epoch of a step's parts, which is the step's without its layout."""
    return epoch.partition(".")[0]


def _array_files(result: "xr.Dataset", filled: "Iterable[Blocks[object]]") -> Iterable[tuple[str, bytes]]:
    """Yield the key and content of each array's metadata, and of the chunk of each array that blocks do not fill."""
    for label, variable in result.variables.items():
        dims, shape = [str(dim) for dim in variable.dims], variable.shape
        yield f"{label}/{ZARR_JSON}", array_metadata(dims, shape, shape, variable.dtype, variable.attrs)
        yield f"{label}/{chunk_name(variable.ndim)}", encode_chunk(variable.values)
    for blocks in filled:
        for name, kept in blocks.kept.items():
            whole, chunk = blocks.shape(name, blocks.count), blocks.shape(name, blocks.length)
            yield f"{name}/{ZARR_JSON}", array_metadata(blocks.dims(name), whole, chunk, kept.dtype, kept.attrs)
