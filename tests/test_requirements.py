"""Releases of libraries that dstoch is known not to work with."""

import tomllib

import pytest
from packaging.requirements import Requirement

from tests.helpers import ROOT


@pytest.mark.parametrize(
    ("library", "too_old", "enough"),
    [
        ("zarr", "3.1.2", "3.1.3"),  # a store had to have partial writes, so no result could be opened
        ("obstore", "0.10.1", "0.11.0"),  # no GOOGLE_BEARER_TOKEN, which keeps the tests from seeking a role
    ],
)
def test_a_release_that_does_not_work_cannot_be_installed(library, too_old, enough):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = map(Requirement, [*project["dependencies"], *project["optional-dependencies"]["storage"]])
    (allowed,) = (requirement.specifier for requirement in required if requirement.name == library)
    assert (too_old in allowed, enough in allowed) == (False, True)
