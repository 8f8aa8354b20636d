"""This module reads a store's results. It checks every file against its digest, so damage never reads as data."""

import asyncio
import json
from collections.abc import AsyncIterator, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import xarray as xr
import zarr.abc.store
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest

from dstoch.core.errors import InputError, StoreError, closest_name, some_of
from dstoch.core.wording import join_words
from dstoch.engine.encoding import ZARR_JSON, block_of_chunk, group_metadata
from dstoch.engine.files import digest
from dstoch.engine.store import FORMAT, Store
from dstoch.engine.stored_step import StepRecord, StoredStep

_MAX_CHOICES = 100


class _CheckedFiles(zarr.abc.store.Store):
    """A read-only Zarr store for one step, which checks each chunk against the digest that it had on opening.

    Without the check, Zarr would read a missing chunk as NaN, which xarray's reductions skip. And after a step is
    overwritten, a lazy array would show the new numbers under the old labels. Unlike Zarr's own class for object
    storage, this one pickles without credentials.
    """

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, step: StoredStep, record: StepRecord, published: dict[str, bytes]) -> None:
        super().__init__(read_only=True)
        self._step, self._record = step, record
        self.published = published  # already checked
        self.block_dims: dict[str, str] = {}  # the dimension that the blocks divide, for each kept variable

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = group_metadata({}) if key == ZARR_JSON else self.published.get(key)
        if content is None and (block := block_of_chunk(key)) is not None:
            content = await asyncio.to_thread(self._read_chunk, key, block)
        return None if content is None else prototype.buffer.from_bytes(content)

    def _read_chunk(self, key: str, block: int) -> bytes:
        content = self._step.folder.read(key)
        if content is None or digest(content) != self._digest_of(key, block):
            now = self._step.record()
            if now and now.epoch != self._record.epoch:
                raise StoreError(f'Step "{self._step.name}" was overwritten after it was opened. Open the store again.')
            raise _damage_error(f"{self._step.folder.root / key}")
        return content

    def _digest_of(self, key: str, block: int) -> str | None:
        """Return a chunk's expected digest, from the step's record or from its block's completion record."""
        if key in self._record.digests:
            return self._record.digests[key]
        completion = self._step.read_completion(self.block_dims[key.split("/")[1]], block, self._record.epoch)
        return completion["digests"].get(key) if completion else None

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

    async def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError("A result is read whole chunk by whole chunk, and never changed.")

    set = delete = get_partial_values = _refuse


def _damage_error(what: str) -> StoreError:
    return StoreError(f"{what} is missing or damaged. Run the pipeline again to recompute it.")


def finished_steps(store: Store) -> list[str]:
    """Return the names of the steps that have a result."""
    return [name for name in store.step_names() if StoredStep(store.folder, name).is_finished()]


def describe_choices(name: str, known: Sequence[str]) -> str:
    """Return sentences that list the known names, and suggest the closest to a wrong one."""
    meant = closest_name(name, known)
    listed = f"Choose from: {some_of(known, _MAX_CHOICES)}." if known else "There are none."
    return f'Did you mean "{meant}"? {listed}' if meant else listed


def _finished_step(store: Store, name: str) -> tuple[StoredStep, StepRecord]:
    """Return a step and its record, or raise StoreError if it is unknown, unfinished or damaged."""
    if name not in (known := store.step_names()):
        raise StoreError(f'{store.name} has no step "{name}". {describe_choices(name, known)}')
    step = StoredStep(store.folder, name)
    if not step.is_finished():
        others = f" Finished: {some_of(done, _MAX_CHOICES)}." if (done := finished_steps(store)) else ""
        raise StoreError(f'Step "{name}" of {store.name} is not finished. Wait, or run the pipeline again.{others}')
    record = step.record()
    if record is None or not record.digests:
        raise _damage_error(f'Part of the result of step "{name}" in {store.name}')
    return step, record


def _read_published(store: Store, name: str, record: StepRecord, keys: Iterable[str]) -> dict[str, bytes]:
    """Return some of a step's published files, or raise StoreError if one is missing or damaged."""
    files = store.folder.read_checked({key: record.digests[key] for key in keys})
    if files is None:
        raise _damage_error(f'Part of the result of step "{name}" in {store.name}')
    return files


class VariableInfo(NamedTuple):
    """The dimensions and attributes of a stored variable, as its metadata gives them."""

    sizes: dict[str, int]
    attrs: dict[str, Any]
    is_coordinate: bool


def _describe_variables(name: str, files: dict[str, bytes]) -> dict[str, VariableInfo]:
    """Describe each array whose zarr.json is among `files`."""
    arrays = {key.split("/")[1]: json.loads(content) for key, content in files.items() if key.count("/") == 2}
    labels = json.loads(files[f"{name}/{ZARR_JSON}"])["attributes"].get("coordinates", "").split()
    described = {}
    for label, array in sorted(arrays.items()):
        sizes = dict(zip(array.get("dimension_names") or (), array["shape"], strict=True))
        described[label] = VariableInfo(sizes, array["attributes"], label in sizes or label in labels)
    return described


def list_variables(store: Store, name: str) -> dict[str, VariableInfo]:
    """Describe a finished step's variables and coordinates, without reading a chunk."""
    _, record = _finished_step(store, name)
    keys = [key for key in record.digests if key.endswith(ZARR_JSON)]
    return _describe_variables(name, _read_published(store, name, record, keys))


def open_variables(store: Store, name: str, wanted: Sequence[str]) -> xr.Dataset:
    """Open some variables of a finished step lazily, each with its standard error and its coordinates."""
    step, record = _finished_step(store, name)
    known = sorted({key.split("/")[1] for key in record.digests if key.count("/") > 1})
    for label in wanted:
        if label not in known:
            plain = [other for other in known if not (other.endswith("_se") and other[:-3] in known)]
            withheld = "".join(f"\n{reason}" for reason in step.attributes().get("withheld", "").splitlines())
            raise InputError(f'Step "{name}" has no variable "{label}". {describe_choices(label, plain)}{withheld}')

    def metadata(labels: Iterable[str]) -> list[str]:
        return [f"{name}/{label}/{ZARR_JSON}" for label in labels if label in known]

    names = list(dict.fromkeys(each for label in wanted for each in (label, f"{label}_se") if each in known))
    published = _read_published(store, name, record, [f"{name}/{ZARR_JSON}", *metadata(names)])
    labels = json.loads(published[f"{name}/{ZARR_JSON}"])["attributes"].get("coordinates", "").split()
    dims = [dim for info in _describe_variables(name, published).values() for dim in info.sizes]
    published |= _read_published(store, name, record, set(metadata([*labels, *dims])) - set(published))
    shown = {key.rpartition("/")[0] for key in published}
    digests = {key: value for key, value in record.digests.items() if key.rpartition("/")[0] in shown}
    files: Any = _CheckedFiles(step, replace(record, digests=digests), published)
    files.block_dims = {label: next(iter(v.sizes), "") for label, v in _describe_variables(name, published).items()}
    result: xr.Dataset = xr.open_zarr(files, group=name, consolidated=False, zarr_format=3, chunks=None)
    return _warn_if_outdated(result[names], step, record)


def open_step(store: Store, name: str, *, chunked: bool = False) -> xr.Dataset:
    """Open a finished step's result. Kept variables are read lazily, and with `chunked` they are Dask arrays."""
    step, record = _finished_step(store, name)
    published = _read_published(store, name, record, record.digests)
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
            # Dask treats arrays with the same name as equal, so the name must change when the values do.
            unique = f"dstoch-{record.epoch}-{label}-{variable.shape[0]}"
            result[label] = variable.chunk(variable.encoding["preferred_chunks"], name=unique)
    files.published = {}  # they are loaded, and would travel with every task that reads a chunk
    return _warn_if_outdated(result, step, record)


def _warn_if_outdated(result: xr.Dataset, step: StoredStep, record: StepRecord) -> xr.Dataset:
    """Add a warning to a result that was computed from another step's result which has since changed."""
    if record.sources and (changed := step.changed_sources()):
        sources = join_words(changed)
        warning = f"This result is out of date: it rests on an earlier result of {sources}. Run its pipeline again."
        result.attrs["warnings"] = "\n".join([warning, *result.attrs["warnings"].splitlines()])
    return result


def open_tree(store: Store, names: Iterable[str]) -> xr.DataTree:
    """Open finished steps as one tree, with a node for each."""
    steps = {name: open_step(store, name, chunked=True) for name in names}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={"dstoch_format": FORMAT}), **steps})
