from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from dstoch import ClusterError
from dstoch.engine.blocks import NO_STATISTIC, Blocks, KeptVariable
from dstoch.engine.cluster_work import StoredBlocks
from dstoch.engine.encoding import decode_chunk, encode_chunk
from dstoch.engine.files import Folder
from dstoch.engine.progress import Progress
from dstoch.engine.run import new_run_record, record_run
from dstoch.engine.store import TOKEN, Store
from dstoch.engine.stored_step import StoredStep
from tests.helpers import plain_xarray, result_files

SQUARES = Blocks("item", 10, 4, lambda items: {"x": np.square(items)}, NO_STATISTIC, {"x": KeptVariable({}, {})})


@pytest.fixture
def stored(store):
    opened = Store(store, create=True)
    with record_run(opened, new_run_record(opened, "run", None, ["s"]), Progress()) as run:
        yield StoredBlocks(StoredStep(opened.folder, "s"), SQUARES, "epoch", run.token)


def produce(stored, block):
    [result] = stored.produce(range(block, block + 1))
    return result


def test_a_block_done_twice_is_harmless(stored, store):
    assert not produce(stored, 2).reused
    once = result_files(store)
    assert produce(stored, 2).reused
    (store / "_dstoch/steps/s/blocks/item.2").unlink()
    assert not produce(stored, 2).reused
    assert result_files(store) == once


def test_a_block_from_other_settings_is_not_reused(stored):
    produce(stored, 0)
    assert not produce(replace(stored, epoch="later"), 0).reused


def test_a_task_that_outlives_its_run_writes_nothing(stored, store):
    def overtaken(items):
        stored.step.folder.write(TOKEN, b"another run")
        return SQUARES.compute(items)

    with pytest.raises(ClusterError, match="does not belong to this run"):
        produce(replace(stored, blocks=replace(SQUARES, compute=overtaken)), 0)
    assert not (store / "s").exists()


def test_a_worker_that_cannot_see_the_store_says_so(stored, tmp_path):
    with pytest.raises(ClusterError, match="cannot see"):
        produce(replace(stored, step=StoredStep(Folder(tmp_path / "elsewhere"), "s")), 0)
    assert not (tmp_path / "elsewhere").exists()


def test_zarr_reads_back_every_kind_of_variable(stored, store):
    variables = {"text": ((), "weibull"), "grid": (("name", "k"), [[np.inf, np.nan], [-0.0, 1e-320]])}
    result = xr.Dataset(variables, {"name": ["pömp", ""], "k": [-1, 2**40], "tag": ("name", [1.5, 2.5])})
    record = stored.step.begin({}, afresh=True)
    for block in range(len(SQUARES)):
        produce(stored, block)
    stored.step.publish(record, result, [SQUARES])
    xr.testing.assert_equal(plain_xarray(store, "s"), result.assign(x=("item", np.arange(10.0) ** 2)))


def test_no_flipped_bit_gives_other_numbers():
    values = np.random.default_rng(0).integers(50, size=40) / 100
    chunk = encode_chunk(values)
    for bit in range(8 * len(chunk)):
        damaged = bytearray(chunk)
        damaged[bit // 8] ^= 1 << bit % 8
        with suppress(RuntimeError, ValueError, MemoryError, OverflowError):
            np.testing.assert_array_equal(decode_chunk(bytes(damaged), values.shape, float), values)
