"""Summaries and records as bytes."""

from typing import Any

import msgpack
import numpy as np
from numcodecs import Zstd
from numpy.typing import NDArray

_ZSTD = Zstd(level=1, checksum=True)


def pack(record: Any) -> bytes:
    """Encode dicts and lists of numbers, text and arrays. Unlike a pickle, it cannot run code when it is read."""
    return bytes(_ZSTD.encode(msgpack.packb(record, default=_pack_array)))


def unpack(content: bytes | None) -> Any:
    """Decode what `pack` encoded. Return None for a record that is missing or damaged."""
    try:
        return msgpack.unpackb(_ZSTD.decode(content), ext_hook=_unpack_array) if content else None
    except (RuntimeError, ValueError, OverflowError, MemoryError):  # a damaged header can claim any length
        return None


def _pack_array(value: Any) -> Any:
    array = np.asarray(value)
    return msgpack.ExtType(0, msgpack.packb([array.dtype.str, array.shape, array.tobytes()]))


def _unpack_array(_code: int, content: bytes) -> NDArray[Any]:
    dtype, shape, data = msgpack.unpackb(content)
    return np.frombuffer(data, dtype).reshape(shape)
