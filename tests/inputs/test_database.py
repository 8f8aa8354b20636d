import datetime as dt
import traceback
from urllib.parse import quote

import pytest
import sqlalchemy as sql
from click.testing import CliRunner

import dstoch
from dstoch import InputError
from dstoch.cli.main import cli
from tests.methods.lifedata.samples import fit
from tests.services import postgres
from tests.services.required import require

QUERY = "SELECT hours, failed FROM pumps WHERE name LIKE 'P:%'"
SETUP = (
    "CREATE TABLE pumps (name TEXT, hours NUMERIC(8, 1), failed BOOLEAN, installed DATE, removed DATE)",
    "INSERT INTO pumps VALUES ('P:1', 10.5, TRUE, '2020-01-01', '2020-01-11'), ('P:2', 30, FALSE, '2020-01-01', NULL),"
    " ('P:3', 19.5, TRUE, '2020-01-05', '2020-01-09'), ('Q', NULL, TRUE, '2020-01-05', '2020-01-05')",
)


def filled(url):
    with sql.create_engine(url, poolclass=sql.NullPool).begin() as connection:
        for statement in SETUP:
            connection.exec_driver_sql(statement)
    return url


@pytest.fixture(scope="module")
def sqlite(tmp_path_factory):
    return filled(f"sqlite:///{tmp_path_factory.mktemp('my data') / 'plant #1.db'}")


@pytest.fixture(scope="module")
def server():
    require(postgres.programs(), "PostgreSQL's initdb and pg_ctl")
    with postgres.postgres() as port:
        yield filled(f"postgresql://tester:{quote(postgres.PASSWORD, safe='')}@127.0.0.1:{port}/postgres")


@pytest.fixture(params=["sqlite", pytest.param("server", marks=pytest.mark.services)])
def url(request):
    return request.getfixturevalue(request.param)


def mean_life(url, query=QUERY, **keys):
    return fit({"url": url, "query": query}, "exponential", **keys).estimate.item()


def test_numbers_flags_and_dates_keep_their_meaning(url):
    assert mean_life(url) == pytest.approx(30)
    dated = QUERY.replace("hours", "installed, removed")
    assert mean_life(url, dated, as_of=dt.date(2020, 1, 21)) == pytest.approx((10 + 20 + 4) / 2)


def test_a_null_is_named_by_row_and_column(url):
    with pytest.raises(InputError, match='row 4, column "hours": the cell is empty'):
        mean_life(url, "SELECT hours, failed FROM pumps")


def test_a_query_cannot_change_the_database(url):
    with pytest.raises(InputError, match=r"read.?only"):
        mean_life(url, "DELETE FROM pumps RETURNING hours, failed")
    assert mean_life(url) == pytest.approx(30)


def test_a_missing_file_is_not_created(tmp_path):
    with pytest.raises(InputError, match="no database file"):
        mean_life(f"sqlite:///{tmp_path / 'none.db'}")
    assert not list(tmp_path.iterdir())


def test_the_command_takes_a_sqlite_file(sqlite):
    arguments = ["fit", sqlite.removeprefix("sqlite:///"), "--dist=exponential", "--format=csv"]
    assert "--query" in CliRunner().invoke(cli, arguments).stderr
    row = CliRunner().invoke(cli, [*arguments, "--query", QUERY]).stdout.splitlines()[1]
    assert float(row.split(",")[2]) == pytest.approx(30)


@pytest.mark.services
def test_an_interval_is_an_age(server):
    assert mean_life(server, "SELECT interval '1 day 6 hours' AS age") == pytest.approx(30)


@pytest.mark.services
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("dummy", "wrong"),
        ("/postgres", "/nothing"),
        ("postgresql:", "postgres+unknown:"),
        ("postgresql://", "postgresql:/"),
        ("/postgres", "/postgres?password=s3cret&colour=red"),
    ],
)
def test_no_password_reaches_a_message(server, old, new):
    with pytest.raises(InputError) as refusal:
        mean_life(server.replace(old, new))
    assert "s3cret" not in "".join(traceback.format_exception(refusal.value))


@pytest.mark.services
@pytest.mark.parametrize("key", ["url", "url_env"])
def test_no_password_reaches_a_store(server, key, tmp_path, store, monkeypatch):
    monkeypatch.setenv("PLANT_DB", server)
    data = f'{{ {key} = "{server if key == "url" else "PLANT_DB"}", query = "{QUERY}" }}'
    (pipeline := tmp_path / "p.toml").write_text(f'[steps.fit]\nkind = "life-fit"\ndist = "exponential"\ndata = {data}')
    ran = CliRunner().invoke(cli, ["run", str(pipeline), "--out", str(store), "--workers=1"])
    assert dstoch.open(store)["fit"].estimate.item() == pytest.approx(30)
    assert "s3cret" not in ran.output
    assert not [path for path in store.rglob("*") if path.is_file() and b"s3cret" in path.read_bytes()]
    pipeline.write_text(pipeline.read_text().removesuffix("}"))
    broken = CliRunner().invoke(cli, ["check", str(pipeline)])
    assert (broken.exit_code, "s3cret" in broken.output) == (2, False)
