"""What programs and editors rely on: the pinned interface, the schema and the generated reference."""

import json
import tomllib

import pytest
from click.testing import CliRunner
from jsonschema import Draft7Validator

import dstoch
from dstoch.cli.main import cli
from dstoch.pipeline.load import load
from dstoch.steps.registry import KINDS
from tests.helpers import ROOT
from tools.files import EVERY_KIND, generated, pinned
from tools.interface import promises

PIPELINES = sorted([*ROOT.glob("pipelines/*.toml"), *ROOT.glob("tests/**/*.toml")])
# These two stand for pipelines with Python objects in them, which no file can hold.
PIPELINES = [path for path in PIPELINES if path.stem not in ("distributions", "models")]


@pytest.fixture(scope="module")
def tree(tmp_path_factory, client):
    with pytest.warns(dstoch.DstochWarning):
        return dstoch.run(EVERY_KIND, tmp_path_factory.mktemp("every-kind"), client, quiet=True)


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(CliRunner().invoke(cli, ["schema"]).stdout)
    Draft7Validator.check_schema(schema)
    return Draft7Validator(schema)


def test_no_function_flag_key_or_result_is_taken_back(tree):
    assert {result.attrs["kind"] for result in tree.children.values()} == set(KINDS)
    assert sorted(pinned() - promises(tree)) == []


def test_the_generated_files_are_up_to_date(tree):
    for path, text in generated(tree).items():
        assert path.read_text(encoding="utf-8") == text, "run: make generated"


@pytest.mark.parametrize("path", PIPELINES, ids=lambda path: path.stem)
def test_the_schema_takes_every_pipeline_of_the_project(validator, path):
    validator.validate(tomllib.loads(path.read_text(encoding="utf-8")))


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("seed = 1", "sed = 1"),
        ('kind = "gamma-cdf"', 'kind = "gamma"'),
        ("surfaces = [0]", "surface = [0]"),
        ("lattice = [10, 10]", "lattice = [10, 10], neighbours = 6"),
        ("mean = 5", "shape = 5"),
        ("mean = 5", "mean = -5"),
        ("replications = 500", "replications = 0.5"),
        ("draws = 50", 'draws = "50"'),
        ("values = [1, 2]", "value = [1, 2]"),
        ('rate = "lam"', 'rates = "lam"'),
    ],
)
def test_the_schema_and_the_loader_refuse_the_same_slips(validator, right, wrong):
    table = tomllib.loads(EVERY_KIND.read_text(encoding="utf-8").replace(right, wrong))
    assert not validator.is_valid(table)
    with pytest.raises(dstoch.InputError):
        load(table)
