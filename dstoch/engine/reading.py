"""Read a store's results, so that nothing but what a run wrote can come out as data."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

import xarray as xr
import zarr.abc.store
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype

from dstoch.core.errors import StoreError, nearest
from dstoch.engine.encoding import METADATA, block_of_chunk, group_metadata
from dstoch.engine.folder import digest
from dstoch.engine.store import FORMAT, Store
from dstoch.engine.stored_step import StepRecord, StoredStep


class _CheckedFiles(zarr.abc.store.Store):
    """Shows Zarr one step, and checks each chunk against its digest as of the time when the step was opened.

    Zarr reads a missing chunk as NaN, which xarray's reductions skip. And a lazy array outlives its result: once the
    step is overwritten, it would show the new numbers under the old labels. Unlike Zarr's own store for object
    storage, this one pickles without credentials.
    """

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, step: StoredStep, record: StepRecord, published: dict[str, bytes]) -> None:
        super().__init__(read_only=True)
        self._step, self._record = step, record
        self.published = published  # already checked
        self.block_dims: dict[str, str] = {}  # for each variable that blocks fill

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = group_metadata({}) if key == METADATA else self.published.get(key)
        if content is None and (block := block_of_chunk(key)) is not None:
            content = await asyncio.to_thread(self._read_chunk, key, block)
        return None if content is None else prototype.buffer.from_bytes(content)

    def _read_chunk(self, key: str, block: int) -> bytes:
        content = self._step.folder.read(key)
        if content is None or digest(content) != self._digest_of(key, block):
            now = self._step.record()
            if now and now.epoch != self._record.epoch:
                raise StoreError(f'Step "{self._step.name}" was overwritten after it was opened. Open the store again.')
            raise _damaged(f"{self._step.folder.root / key}")
        return content

    def _digest_of(self, key: str, block: int) -> str | None:
        if key in self._record.digests:
            return self._record.digests[key]
        mark = self._step.read_mark(self.block_dims[key.split("/")[1]], block, self._record.epoch)
        return mark["digests"].get(key) if mark else None

    async def exists(self, key: str) -> bool:
        return key in self._record.digests

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in self._record.digests:
            if key.startswith(prefix):
                yield key

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        prefix = f"{prefix.rstrip('/')}/".lstrip("/")
        for name in sorted({key.removeprefix(prefix).partition("/")[0] async for key in self.list_prefix(prefix)}):
            yield name

    async def _refuse(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError("A result is read whole chunk by whole chunk, and never changed.")

    set = delete = get_partial_values = _refuse


def _damaged(what: str) -> StoreError:
    return StoreError(f"{what} is missing or damaged. Run the pipeline again to recompute it.")


def finished_steps(store: Store) -> list[str]:
    return [name for name in store.step_names() if StoredStep(store.folder, name).is_finished()]


def open_step(store: Store, name: str, *, chunked: bool = False) -> xr.Dataset:
    """Open a finished step. What its blocks filled is read lazily; with `chunked`, as Dask arrays."""
    if name not in (known := store.step_names()):
        raise StoreError(f'{store.name} has no step "{name}". {nearest(name, known)}')
    step = StoredStep(store.folder, name)
    if not step.is_finished():
        raise StoreError(f'Step "{name}" of {store.name} is not finished. Wait for its run, or run the pipeline again.')
    record = step.record()
    published = store.folder.read_checked(record.digests) if record else None
    if record is None or not published:
        raise _damaged(f'Part of the result of step "{name}" in {store.name}')
    files: Any = _CheckedFiles(step, record, published)
    result: xr.Dataset = xr.open_zarr(files, group=name, consolidated=False, zarr_format=3, chunks=None)
    reduced = {key.split("/")[1] for key in record.digests if block_of_chunk(key) is not None}
    for label in list(result.variables):
        variable = result.variables[label]
        if label in reduced:
            variable.load()
            continue
        files.block_dims[label] = variable.dims[0]
        if chunked:
            # Dask takes arrays of one name for the same, so the name must change with the numbers.
            unique = f"dstoch-{record.epoch}-{label}-{variable.shape[0]}"
            result[label] = variable.chunk(variable.encoding["preferred_chunks"], name=unique)
    files.published = {}  # they are loaded, and would travel with every task that reads a chunk
    return result


def open_tree(store: Store, names: Iterable[str]) -> xr.DataTree:
    steps = {name: open_step(store, name, chunked=True) for name in names}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={"dstoch_format": FORMAT}), **steps})
