"""The bundled calibration runs at its full size. The cluster tests use a small one."""

import pytest

import dstoch
from tests.helpers import ROOT, SIGMAS


@pytest.mark.slow
def test_the_calibration_of_the_gates_beats_the_published_parameters(store, client):
    results = dstoch.run(ROOT / "pipelines/haringvliet-calibration.toml", store, client, quiet=True)
    ours, paper = results["ours"], results["paper"]
    assert results["fit"]["converged"].item() == 1
    assert ours["loglik"] - paper["loglik"] > SIGMAS * (ours["loglik_se"] ** 2 + paper["loglik_se"] ** 2) ** 0.5
