"""What a worker does with a block: reuse it if the store has it whole, and otherwise compute and write it."""

import functools
import math
import socket
import time
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dstoch.core.errors import ClusterError
from dstoch.core.statistic import BlockSummary, Statistic
from dstoch.engine.blocks import Arrays, Blocks
from dstoch.engine.encoding import chunk_name, decode_chunk, encode_chunk
from dstoch.engine.files import METADATA_DIR, Files, digest
from dstoch.engine.store import TOKEN
from dstoch.engine.stored_step import StoredStep

_TRUST_TOKEN_S = 0.5  # in object storage, where each look is a request

_Loaded = tuple[BlockSummary, dict[str, bytes]]


class BlockResult(NamedTuple):
    summary: BlockSummary
    reused: bool = False
    saving: Future[None] | None = None  # a write that is still on its way


@dataclass(frozen=True)
class StoredBlocks:
    """`epoch` identifies the step's settings, and `token` the run. No block from `unmarked` on is in the store."""

    step: StoredStep
    blocks: Blocks[object]
    epoch: str
    token: str
    unmarked: float = math.inf

    def produce(self, blocks: range) -> Iterator[BlockResult]:
        """Make sure that each block is in the store, and yield its summary."""
        for block, stored in self._load_each(blocks):
            yield BlockResult(stored[0], reused=True) if stored else self._compute(block)[0]

    def rescan(self, statistic: Statistic[object], blocks: range) -> Iterator[BlockResult]:
        """Yield another summary of each block's kept variables."""
        for block, stored in self._load_each(blocks):
            visited, arrays = (BlockResult(None), self._decode(block, stored[1])) if stored else self._compute(block)
            yield visited._replace(summary=statistic.summarise(arrays))

    def count_damaged(self, blocks: range) -> Iterator[BlockResult]:
        return (BlockResult(int(stored is None)) for _, stored in self._load_each(blocks))

    def _load_each(self, blocks: range) -> Iterator[tuple[int, _Loaded | None]]:
        marked = range(blocks.start, int(min(blocks.stop, self.unmarked)))
        yield from zip(marked, self.step.folder.read_ahead(self._load, marked), strict=True)
        yield from ((block, None) for block in blocks[len(marked) :])

    def _load(self, block: int) -> _Loaded | None:
        self._check_token()
        mark = self.step.read_completion(self.blocks.dim, block, self.epoch)
        if mark is None or mark["items"] != self._items(block):
            return None
        chunks = self.step.folder.read_checked(mark["digests"])
        return None if chunks is None else (mark["summary"], chunks)

    def _compute(self, block: int) -> tuple[BlockResult, Arrays]:
        arrays = self.blocks.compute(self.blocks.items(block))
        summary = self.blocks.statistic.summarise(arrays)
        chunks = {
            self._chunk_key(name, block): encode_chunk(np.asarray(arrays[name], kept.dtype), self.blocks.length)
            for name, kept in self.blocks.kept.items()
        }
        digests = {key: digest(content) for key, content in chunks.items()}
        # Packed now, because a merge may change the summary in place while the write waits.
        mark = self.step.pack_completion(
            self.epoch, {"items": self._items(block), "digests": digests, "summary": summary}
        )

        def save() -> None:
            self._check_token()
            self.step.folder.write_all(chunks)
            self.step.folder.write(self.step.completion_key(self.blocks.dim, block), mark)

        return BlockResult(summary, saving=self.step.folder.write_behind(save)), arrays

    def _decode(self, block: int, chunks: dict[str, bytes]) -> Arrays:
        rows, arrays = len(self.blocks.items(block)), {}
        for name, kept in self.blocks.kept.items():
            shape = self.blocks.shape(name, self.blocks.length)
            arrays[name] = decode_chunk(chunks[self._chunk_key(name, block)], shape, kept.dtype)[:rows]
        return arrays

    def _check_token(self) -> None:
        """Dask cannot stop a running task, so one that has outlived its run stops itself before it writes."""
        if self.step.folder.is_remote:
            _check_token_once(self.step.folder, self.token, time.monotonic() // _TRUST_TOKEN_S)
        else:
            _check_token(self.step.folder, self.token)

    def _items(self, block: int) -> list[int]:
        items = self.blocks.items(block)
        return [items.start, items.stop, *self.blocks.labels[items.start : items.stop]]

    def _chunk_key(self, name: str, block: int) -> str:
        return f"{self.step.name}/{name}/{chunk_name(len(self.blocks.dims(name)), block)}"


def _check_token(folder: Files, token: str) -> None:
    try:
        if folder.read(TOKEN) == token.encode():
            return
        if folder.exists(METADATA_DIR):
            raise ClusterError(f"The store that a worker sees at {folder.root} does not belong to this run.")
        why = "there is no store there"
    except OSError as error:
        why = error.strerror or str(error)
    advice = "Give the workers the same credentials and endpoint as the driver"
    if not folder.is_remote:
        advice = "Keep the store on a file system that all share, or in object storage"
    raise ClusterError(f"A worker on {socket.gethostname()} cannot see {folder.root}: {why}. {advice}.")


@functools.lru_cache(maxsize=8)
def _check_token_once(folder: Files, token: str, _moment: float) -> None:
    _check_token(folder, token)
