import numpy as np
import pytest
from scipy import stats

from dstoch.core.batches import BATCH_MEANS, MAX_BATCHES, split_into_batches
from dstoch.core.statistic import MergeTree
from tests.helpers import SIGMAS


def batched(sample, length):
    tree = MergeTree(BATCH_MEANS.merge)
    for block, start in enumerate(range(0, len(sample), length)):
        items = range(start, min(start + length, len(sample)))
        rows, batches = sample[items], split_into_batches(items, length)
        summary = {"mean": rows.mean(axis=0), "m2": rows.var(axis=0) * len(rows)}
        summary |= {"sizes": np.array([len(b) for b in batches]), "sums": np.array([sample[b].sum(0) for b in batches])}
        tree.add(block, BATCH_MEANS.summarise(summary))
    return BATCH_MEANS.finish(tree.total())


@pytest.mark.parametrize(("size", "length"), [(30, 1024), (1025, 1024), (5000, 64), (3000, 8), (200, 1)])
def test_a_products_standard_error_is_the_delta_methods(size, length):
    sample = np.random.default_rng(0).normal([5, 2], 1, size=(size, 2)) @ [[1, 0.5], [0, 1]]
    found = batched(sample, length)
    assert (found.size, len(found.sizes) <= MAX_BATCHES) == (size, True)
    np.testing.assert_allclose([found.mean, found.mean_se], [sample.mean(axis=0), stats.sem(sample)], rtol=1e-10)
    _, deviations = found.jackknife(lambda means: {"product": means[0] * means[1]})
    expected = stats.sem(sample @ sample.mean(axis=0)[::-1])
    effective_batches = size**2 / (found.sizes**2).sum()
    assert effective_batches >= min(size, 32)
    assert np.linalg.norm(deviations["product"]) == pytest.approx(expected, rel=SIGMAS / np.sqrt(2 * effective_batches))
