"""Public functions document every argument and have an example that works. Every key has a meaning and a type."""

import doctest
import inspect
import re

import pytest

import dstoch
from dstoch.clusters.kinds import CLUSTER_KINDS
from dstoch.inputs.spec import Spec
from tools.reference import value_of
from tools.schema import keys_of, of_spec, pipeline_schema

PUBLIC = [name for name in dstoch.__all__ if not name.endswith(("Error", "Warning"))]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_documented(name):
    public = getattr(dstoch, name)
    is_spec = inspect.isclass(public) and issubclass(public, Spec)
    arguments = set(public.model_fields) - {"type"} if is_spec else set(inspect.signature(public).parameters)
    section = re.search(r"Parameters\n-+\n(.*?)\n\n\w+\n-+\n", inspect.getdoc(public), re.DOTALL)[1]
    entries = re.findall(r"^(\S.*)\n    \S", section, re.MULTILINE)
    assert arguments <= {word for entry in entries for word in re.findall(r"\w+", entry)}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(dstoch, name)), {}, name, None, None)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert any(each.want for each in example.examples)
    assert (failed, tried > 0) == (0, True)


def test_every_key_has_a_meaning_and_a_type():
    tables = pipeline_schema()["definitions"] | {name: of_spec(spec) for name, spec in CLUSTER_KINDS.items()}
    keys = {f"{table} {key}": rules for table, schema in tables.items() for key, rules in keys_of(schema)}
    keys = {key: rules for key, rules in keys.items() if key.split()[1] not in ("kind", "type")}
    assert [key for key, rules in keys.items() if not rules.get("description")] == []
    assert [key for key, rules in keys.items() if not value_of(rules)] == []
