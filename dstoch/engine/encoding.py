"""This module encodes what a store holds: arrays as Zarr chunks, and summaries and records as MessagePack.

Zarr writes the arrays' metadata. Chunks are encoded here, with the codecs that the metadata names, because a task needs
a chunk's bytes for its digest, and must not create the group's metadata, which publishes a step.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import msgpack
import numpy as np
from numcodecs import VLenUTF8, Zstd
from numpy.typing import DTypeLike, NDArray

ZARR_JSON = "zarr.json"
_LEVEL = 1
_ZSTD = Zstd(level=_LEVEL, checksum=True)  # without the checksum a flipped bit reads as another number
_FILL_BY_KIND = {"f": np.nan, "i": -1, "U": "", "O": "", "T": ""}  # a missing chunk reads as this, never as data


def group_metadata(attrs: Mapping[str, object]) -> bytes:
    """Return the zarr.json of a group with these attributes."""
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attrs}, indent=1, allow_nan=False).encode()


def array_metadata(
    dims: Sequence[str], shape: tuple[int, ...], chunk: tuple[int, ...], dtype: DTypeLike, attrs: Mapping[str, Any]
) -> bytes:
    """Return the zarr.json of an array whose chunks `encode_chunk` writes."""
    import zarr.codecs  # here, so that `status` does not wait for it

    fill = _FILL_BY_KIND[np.dtype(dtype).kind]
    files: dict[str, Any] = {}
    zarr.create_array(
        files,
        shape=shape,
        chunks=tuple(max(size, 1) for size in chunk),
        dtype=str if fill == "" else np.dtype(dtype),
        fill_value=fill,
        compressors=zarr.codecs.ZstdCodec(level=_LEVEL, checksum=True),
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=tuple(dims),
        attributes=dict(attrs),
        zarr_format=3,
    )
    return bytes(files[ZARR_JSON].to_bytes())


def chunk_name(dimensions: int, block: int = 0) -> str:
    """Return the file name of a block's chunk, in an array that is divided along its first dimension only."""
    return f"c.{block}" + ".0" * (dimensions - 1) if dimensions else "c"


def block_of_chunk(key: str) -> int | None:
    """Return the block that a chunk's key names, or None for any other key."""
    first, *numbers = key.rpartition("/")[2].split(".")
    return int(numbers[0] if numbers else 0) if first == "c" else None


def encode_chunk(values: NDArray[np.generic], rows: int | None = None) -> bytes:
    """Compress an array as one chunk, padded with the fill value to `rows` rows."""
    fill = _FILL_BY_KIND[values.dtype.kind]
    if rows is not None and rows > len(values):
        values = np.concatenate([values, np.full((rows - len(values), *values.shape[1:]), fill, values.dtype)])
    if fill == "":
        return bytes(_ZSTD.encode(VLenUTF8().encode(values.astype(object).ravel())))
    return bytes(_ZSTD.encode(np.ascontiguousarray(values, values.dtype.newbyteorder("<"))))


def decode_chunk(content: bytes, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[np.generic]:
    """Decode a chunk of numbers into a read-only array."""
    return np.frombuffer(_ZSTD.decode(content), np.dtype(dtype).newbyteorder("<")).reshape(shape)


def pack(record: object) -> bytes:
    """Encode dicts and lists of numbers, text and arrays. Unlike a pickle, it cannot run code when it is read."""
    return bytes(_ZSTD.encode(msgpack.packb(record, default=_pack_array)))


def unpack(content: bytes | None) -> Any:
    """Decode what `pack` encoded. Return None for a record that is missing or damaged."""
    try:
        return msgpack.unpackb(_ZSTD.decode(content), ext_hook=_unpack_array) if content else None
    except (RuntimeError, ValueError, OverflowError, MemoryError):  # a damaged header can claim any length
        return None


def _pack_array(value: object) -> object:
    array = np.asarray(value)
    return msgpack.ExtType(0, msgpack.packb([array.dtype.str, array.shape, array.tobytes()]))


def _unpack_array(_code: int, content: bytes) -> NDArray[np.generic]:
    dtype, shape, data = msgpack.unpackb(content)
    return np.frombuffer(data, dtype).reshape(shape)
