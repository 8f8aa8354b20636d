"""Read a store's results."""

from collections.abc import Iterable
from typing import Any

import xarray as xr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore, WrapperStore

from dstoch.core.errors import StoreError, nearest
from dstoch.engine.encoding import chunk_is_sound, is_chunk
from dstoch.engine.store import FORMAT, Store
from dstoch.engine.stored_step import StoredStep


class _WholeChunks(WrapperStore[LocalStore]):
    """Refuses a missing chunk, which Zarr reads as NaN and xarray's reductions then skip, and names a damaged one."""

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = await self._store.get(key, prototype, byte_range)
        if is_chunk(key) and (content is None or not chunk_is_sound(content.to_bytes())):
            raise _damaged(f"{self._store.root / key}")
        return content


def _damaged(what: str) -> StoreError:
    return StoreError(f"{what} is missing or damaged. Run the pipeline again to recompute it.")


def finished_steps(store: Store) -> list[str]:
    return [name for name in store.step_names() if StoredStep(store.folder, name).is_published()]


def open_step(store: Store, name: str, *, chunked: bool = False) -> xr.Dataset:
    """Open a finished step lazily; with `chunked`, as Dask arrays."""
    if name not in store.step_names():
        raise StoreError(f'{store.name} has no step "{name}". {nearest(name, store.step_names())}')
    step = StoredStep(store.folder, name)
    if not step.is_published():
        raise StoreError(f'Step "{name}" of {store.name} is not finished. Wait for its run, or run the pipeline again.')
    record = step.record()
    if record and store.folder.read_checked(record.digests) is None:
        raise _damaged(f'Part of the result of step "{name}" in {store.name}')
    files: Any = _WholeChunks(LocalStore(store.folder.root, read_only=True))
    result: xr.Dataset = xr.open_zarr(files, group=name, consolidated=False, zarr_format=3, chunks=None)
    if chunked:
        # Only what the blocks filled can be large.
        large = {name: v.encoding["preferred_chunks"] for name, v in result.items() if v.encoding["chunks"] != v.shape}
        result = result.assign({name: result[name].variable.chunk(sizes) for name, sizes in large.items()})
    return result


def open_tree(store: Store, names: Iterable[str]) -> xr.DataTree:
    """Open finished steps lazily."""
    steps = {name: open_step(store, name, chunked=True) for name in names}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={"dstoch_format": FORMAT}), **steps})
