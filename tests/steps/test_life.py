import json
import pickle
import re
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from click.testing import CliRunner

import dstoch
from dstoch.cli.main import cli
from dstoch.fitting.fit import LifetimeFit
from dstoch.steps.life_fit.kind import KIND
from tests.helpers import ROOT, plain_xarray
from tests.methods.lifedata.samples import fit, sample

PUMPS = ROOT / "pipelines" / "life-pumps.csv"
MANUAL = ROOT / "docs" / "life.md"


def command(*arguments):
    return CliRunner().invoke(cli, ["fit", str(PUMPS), "--as-of=2024-12-31", *arguments], catch_exceptions=False)


def test_the_command_prints_what_the_manual_shows():
    ran = command("--time-unit=years")
    assert ran.stderr.startswith("Read 23 failures and 37 suspensions")
    assert ran.stdout.partition("For a pipeline")[0].strip() in MANUAL.read_text(encoding="utf-8")


def test_the_exports_hold_the_functions_numbers():
    expected = fit(PUMPS, "weibull", as_of="2024-12-31", parameters={"shape": 2}, times=[365])
    options = ("--dist=Weibull", "--fix", "shape=2", "--at=365")
    record = json.loads(command(*options, "--format=json").stdout)
    assert list(record["upper"].values()) == expected.upper.values.tolist()
    assert (record["cdf"], record["time_unit"]) == (expected.cdf.values.tolist(), "days")
    assert f"weibull,scale,{expected.estimate.values[0]}," in command(*options, "--format=csv").stdout
    law = tomllib.loads(re.search("For a pipeline: (.*)", command(*options).stdout)[1])["life"]
    assert law == {"dist": "weibull", "scale": pytest.approx(expected.estimate.values[0], rel=1e-9), "shape": 2}


@pytest.mark.parametrize("form", ["table", "csv", "json"])
def test_the_command_imports_no_slow_library(form):
    code = (
        "import sys; from dstoch.cli.main import cli; cli(sys.argv[1:], standalone_mode=False); "
        "print({'xarray', 'pandas', 'numba'} & set(sys.modules))"
    )
    arguments = ["fit", str(PUMPS), "--as-of=2024-12-31", "--dist=weibull", f"--format={form}"]
    ran = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=True)
    assert ran.stdout.splitlines()[-1] == "set()"


def test_the_command_takes_any_text_as_the_unit(tmp_path):
    (path := tmp_path / "t.csv").write_text("time,status\n1,F\n2,F\n4,F\n")
    ran = CliRunner().invoke(cli, ["fit", str(path), "--dist=weibull", "--time-unit=km (since {new})"])
    assert "scale (km (since {new}))" in ran.stdout


def test_a_spec_is_read_again_without_its_file():
    spec = KIND.spec.read({"data": PUMPS, "as_of": "2024-12-31", "times": {"start": 0, "stop": 9, "step": 3}})
    assert spec.replace({}) == spec
    assert pickle.loads(pickle.dumps(spec)).replace({}).settings() == spec.settings()
    assert spec.replace({("time_unit",): "years"}).reading.lives.last_age < spec.reading.lives.last_age / 365


def test_other_steps_take_the_distribution_and_draws_of_all_its_parameters():
    table = sample("weibull")
    spec = KIND.spec.read({"data": table, "dist": "weibull", "parameters": {"shape": 2}})
    result = fit(table, "weibull", parameters={"shape": 2})
    found = KIND.exports[LifetimeFit].from_result(spec, result)
    assert (found.distribution.scale, found.distribution.shape) == (result.estimate.values[0], 2)
    draws = found.draw(2000, np.random.default_rng(0))
    assert draws.coordinates.shape == (2000, 1)
    assert (draws.values[:, 1] == 2).all()
    interval = [result.lower.values[0], result.upper.values[0]]
    np.testing.assert_allclose(np.quantile(draws.values[:, 0], [0.025, 0.975]), interval, rtol=0.02)
    assert len(pickle.dumps(found.at(draws.values[0]))) < 1000


def test_an_open_bound_is_called_open(tmp_path):
    (path := tmp_path / "t.csv").write_text("lower,upper,count\n0,10,3\n10,,7\n0,20,4\n20,,6\n")
    assert re.search(r"scale .* inf \(open\)", CliRunner().invoke(cli, ["fit", str(path), "--dist=weibull"]).stdout)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--dist=weibul"], '--dist: "weibul" is unknown. Did you mean "weibull"?'),
        (["--fix", "shape=2"], "--fix: needs one distribution. Name it, such as --dist weibull."),
        (["--dist=weibull", "--fix", "beta=2"], "--fix beta: unknown key for weibull"),
        (["--dist=weibull3", "--fix", "shift=1e6"], "the first failure, not 1e+06"),
        (["--dist=weibull", "--start", "shape"], "write NAME=NUMBER"),
        (["--confidence=95"], "--confidence: "),
    ],
)
def test_bad_options_are_named_as_options(options, message):
    ran = command(*options)
    assert (ran.exit_code, ran.stdout) == (2, "")
    assert message in ran.stderr


def test_the_cluster_gives_the_functions_bits(client, store):
    table = {key: column.tolist() for key, column in sample("weibull").items()}
    keys = {"dist": "weibull", "bounds": "bootstrap", "replications": 600}
    dstoch.run({"seed": 3, "steps": {"fit": {"kind": "life-fit", "data": table, **keys}}}, out=store, client=client)
    stored, plain = plain_xarray(store, "fit"), fit(table, **keys, seed=3)
    assert stored.equals(plain)
    assert len(np.unique(plain.resampled[:, 0])) == 600
    assert not plain.resampled.equals(fit(table, **keys, seed=4).resampled)
    # The order of the rows is no change, but a new row is.
    step = {"kind": "life-fit", "data": {key: column[::-1] for key, column in table.items()}, **keys}
    dstoch.run({"seed": 3, "steps": {"fit": step}}, out=store, client=client)
    step["data"] = {key: [*column, 7] for key, column in table.items()}
    with pytest.raises(dstoch.DstochError, match="data"):
        dstoch.run({"seed": 3, "steps": {"fit": step}}, out=store, client=client)
