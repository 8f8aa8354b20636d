"""Read a store's results, so that nothing but what a run wrote can come out as data."""

from collections.abc import Iterable
from typing import Any, Self

import xarray as xr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore, WrapperStore

from dstoch.core.errors import StoreError, nearest
from dstoch.engine.encoding import block_of_chunk
from dstoch.engine.folder import digest
from dstoch.engine.store import FORMAT, Store
from dstoch.engine.stored_step import StepRecord, StoredStep


class _CheckedChunks(WrapperStore[LocalStore]):
    """Checks each chunk against its digest, as of the time when the step was opened.

    Zarr reads a missing chunk as NaN, which xarray's reductions skip. And a lazy array outlives its result: once the
    step is overwritten, it would show the new numbers under the old labels.
    """

    def __init__(self, step: StoredStep, record: StepRecord) -> None:
        super().__init__(LocalStore(step.folder.root, read_only=True))
        self._step, self._record = step, record
        self.block_dims: dict[str, str] = {}  # for each variable that blocks fill

    def _with_store(self, store: LocalStore) -> Self:
        return self

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = await self._store.get(key, prototype, byte_range)
        block = block_of_chunk(key)
        if block is not None and (content is None or digest(content.to_bytes()) != self._digest_of(key, block)):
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


def _damaged(what: str) -> StoreError:
    return StoreError(f"{what} is missing or damaged. Run the pipeline again to recompute it.")


def finished_steps(store: Store) -> list[str]:
    return [name for name in store.step_names() if StoredStep(store.folder, name).is_finished()]


def open_step(store: Store, name: str, *, chunked: bool = False) -> xr.Dataset:
    """Open a finished step. What its blocks filled is read lazily; with `chunked`, as Dask arrays."""
    if name not in store.step_names():
        raise StoreError(f'{store.name} has no step "{name}". {nearest(name, store.step_names())}')
    step = StoredStep(store.folder, name)
    if not step.is_finished():
        raise StoreError(f'Step "{name}" of {store.name} is not finished. Wait for its run, or run the pipeline again.')
    record = step.record()
    if record is None or not step.result_is_intact():
        raise _damaged(f'Part of the result of step "{name}" in {store.name}')
    files: Any = _CheckedChunks(step, record)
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
    return result


def open_tree(store: Store, names: Iterable[str]) -> xr.DataTree:
    steps = {name: open_step(store, name, chunked=True) for name in names}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={"dstoch_format": FORMAT}), **steps})
