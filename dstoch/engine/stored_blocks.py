"""This module runs on workers. It reuses a block that the store holds intact, and otherwise computes and writes it."""

import functools
import math
import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dstoch.core.errors import ClusterError
from dstoch.core.statistic import BlockSummary, Statistic
from dstoch.engine.blocks import Arrays, Blocks
from dstoch.engine.encoding import chunk_name, decode_chunk, encode_chunk
from dstoch.engine.fanout import BlockResult
from dstoch.engine.files import METADATA_DIR, Files, digest
from dstoch.engine.store import TOKEN
from dstoch.engine.stored_step import StoredStep

_TRUST_TOKEN_S = 0.5  # between checks of the token in object storage, where each is a request

_Loaded = tuple[BlockSummary, dict[str, bytes]]  # a stored block's summary and chunks


@dataclass(frozen=True)
class StoredBlocks:
    """A step's blocks, backed by the store. A worker reuses a block that is intact there, and else computes it.

    `epoch` identifies the step's settings, and `token` the run. No block from `stored_limit` on is in the store, so
    those are not looked for.
    """

    step: StoredStep
    blocks: Blocks[object]
    epoch: str
    token: str
    stored_limit: float = math.inf

    def produce(self, blocks: range) -> Iterator[BlockResult]:
        """Make sure that each block is in the store, and yield its summary."""
        for block, stored in self._load_each(blocks):
            yield BlockResult(stored[0], reused=True) if stored else self._compute(block)[0]

    def rescan(self, statistic: Statistic[object], blocks: range) -> Iterator[BlockResult]:
        """Yield another statistic's summary of each block's kept variables. A damaged block is computed again."""
        for block, stored in self._load_each(blocks):
            result, arrays = (BlockResult(None), self._decode(block, stored[1])) if stored else self._compute(block)
            yield result._replace(summary=statistic.summarise(arrays))

    def count_damaged(self, blocks: range) -> Iterator[BlockResult]:
        """Yield a summary of 1 for each block that is missing or damaged, and 0 for each other."""
        return (BlockResult(int(stored is None)) for _, stored in self._load_each(blocks))

    def _load_each(self, blocks: range) -> Iterator[tuple[int, _Loaded | None]]:
        candidates = range(blocks.start, int(min(blocks.stop, self.stored_limit)))
        yield from zip(candidates, self.step.folder.read_ahead(self._load, candidates), strict=True)
        yield from ((block, None) for block in blocks[len(candidates) :])

    def _load(self, block: int) -> _Loaded | None:
        """Return a block's summary and chunks, or None unless they are intact and for the same items."""
        self._check_token()
        completion = self.step.read_completion(self.blocks.dim, block, self.epoch)
        if completion is None or completion["items"] != self._items(block):
            return None
        chunks = self.step.folder.read_checked(completion["digests"])
        return None if chunks is None else (completion["summary"], chunks)

    def _compute(self, block: int) -> tuple[BlockResult, Arrays]:
        """Compute a block, and start writing its chunks and then its completion record."""
        arrays = self.blocks.compute(self.blocks.items(block))
        summary = self.blocks.statistic.summarise(arrays)
        chunks = {
            self._chunk_key(name, block): encode_chunk(np.asarray(arrays[name], kept.dtype), self.blocks.length)
            for name, kept in self.blocks.kept.items()
        }
        items, digests = self._items(block), {key: digest(content) for key, content in chunks.items()}
        # Packed now, because a merge may change the summary in place while the write waits.
        packed = self.step.pack_completion(self.epoch, {"items": items, "digests": digests, "summary": summary})

        def save() -> None:
            self._check_token()
            self.step.folder.write_all(chunks)
            self.step.folder.write(self.step.completion_key(self.blocks.dim, block), packed)

        return BlockResult(summary, pending_write=self.step.folder.write_behind(save)), arrays

    def _decode(self, block: int, chunks: dict[str, bytes]) -> Arrays:
        rows, arrays = len(self.blocks.items(block)), {}
        for name, kept in self.blocks.kept.items():
            shape = self.blocks.shape(name, self.blocks.length)
            arrays[name] = decode_chunk(chunks[self._chunk_key(name, block)], shape, kept.dtype)[:rows]
        return arrays

    def _check_token(self) -> None:
        """Raise if the run has ended. Dask cannot stop a running task, so it must stop itself before it writes."""
        if self.step.folder.is_remote:
            _check_token_cached(self.step.folder, self.token, time.monotonic() // _TRUST_TOKEN_S)
        else:
            _check_token(self.step.folder, self.token)

    def _items(self, block: int) -> list[int]:
        """Return what identifies a block's items in its completion record."""
        items = self.blocks.items(block)
        return [items.start, items.stop, *self.blocks.labels[items.start : items.stop]]

    def _chunk_key(self, name: str, block: int) -> str:
        return f"{self.step.name}/{name}/{chunk_name(len(self.blocks.dims(name)), block)}"


def _check_token(folder: Files, token: str) -> None:
    """Raise ClusterError, with the likely cause, unless the store that this worker sees holds the run's token."""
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
def _check_token_cached(folder: Files, token: str, _moment: float) -> None:
    """Check the token once for each value of `_moment`."""
    _check_token(folder, token)
