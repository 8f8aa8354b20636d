"""What a worker does with one block: reuse it if the store has it whole, and otherwise compute and write it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dstoch.core.errors import ClusterError
from dstoch.core.statistic import Statistic, Summary
from dstoch.engine.blocks import Arrays, Blocks
from dstoch.engine.encoding import chunk_name, decode_chunk, encode_chunk
from dstoch.engine.folder import BOOKS, digest
from dstoch.engine.store import TOKEN
from dstoch.engine.stored_step import StoredStep


class Visited(NamedTuple):
    summary: Summary
    reused: bool = False


@dataclass(frozen=True)
class StoredBlocks:
    """`epoch` identifies the step's settings, and `token` the run."""

    step: StoredStep
    blocks: Blocks[Any]
    epoch: str
    token: str

    def produce(self, block: int) -> Visited:
        """Make sure that the block is in the store, and return its summary."""
        stored = self._load(block)
        return Visited(stored[0], reused=True) if stored else Visited(self._compute(block)[0])

    def rescan(self, statistic: Statistic[Any], block: int) -> Visited:
        """Return another summary of the block's kept variables."""
        stored = self._load(block)
        return Visited(statistic.summarise(self._decode(block, stored[1]) if stored else self._compute(block)[1]))

    def count_damaged(self, block: int) -> Visited:
        return Visited(int(self._load(block) is None))

    def _load(self, block: int) -> tuple[Summary, dict[str, bytes]] | None:
        self._check_token()
        mark = self.step.read_mark(self.blocks.dim, block, self.epoch)
        if mark is None or mark["items"] != self._items(block):
            return None
        chunks = self.step.folder.read_checked(mark["digests"])
        return None if chunks is None else (mark["summary"], chunks)

    def _compute(self, block: int) -> tuple[Summary, Arrays]:
        arrays = self.blocks.compute(self.blocks.items(block))
        summary = self.blocks.statistic.summarise(arrays)
        chunks = {
            self._chunk_key(name, block): encode_chunk(np.asarray(arrays[name], kept.dtype), self.blocks.length)
            for name, kept in self.blocks.kept.items()
        }
        digests = {key: digest(content) for key, content in chunks.items()}
        mark = {"items": self._items(block), "digests": digests, "summary": summary}
        self._check_token()
        for key, content in chunks.items():
            self.step.folder.write(key, content)
        self.step.write_mark(self.blocks.dim, block, self.epoch, mark)
        return summary, arrays

    def _decode(self, block: int, chunks: dict[str, bytes]) -> Arrays:
        rows, arrays = len(self.blocks.items(block)), {}
        for name, kept in self.blocks.kept.items():
            shape = self.blocks.shape(name, self.blocks.length)
            arrays[name] = decode_chunk(chunks[self._chunk_key(name, block)], shape, kept.dtype)[:rows]
        return arrays

    def _check_token(self) -> None:
        """Dask cannot stop a running task, so one that has outlived its run stops itself before it writes."""
        folder = self.step.folder
        if folder.read(TOKEN) == self.token.encode():
            return
        if not folder.exists(BOOKS):
            raise ClusterError(f"A worker cannot see {folder.root}. Keep the store on a file system that all share.")
        raise ClusterError(f"The store that a worker sees at {folder.root} does not belong to this run.")

    def _items(self, block: int) -> list[int]:
        items = self.blocks.items(block)
        return [items.start, items.stop, *self.blocks.labels[items.start : items.stop]]

    def _chunk_key(self, name: str, block: int) -> str:
        return f"{self.step.name}/{name}/{chunk_name(len(self.blocks.dims(name)), block)}"
