"""This module reads the result of a SQL query, without changing the database or showing its password."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard
from urllib.parse import quote

from dstoch.core.errors import InputError, suggest
from dstoch.inputs.redaction import redact_passwords

if TYPE_CHECKING:
    from sqlalchemy import URL

_KEYS = ("url", "url_env", "query")
_CONNECT_SECONDS = 20
_SECRET_OPTION = re.compile("pass|pwd|secret|token|key|odbc_connect", re.IGNORECASE)


def is_query(source: object) -> TypeGuard[Mapping[str, str]]:
    """Say whether the data are given as a query. A table of columns would hold lists under these keys, not text."""
    return isinstance(source, Mapping) and any(isinstance(source.get(key), str) for key in _KEYS)


def run_query(keys: Mapping[str, str], folder: Path) -> tuple[list[str], list[list[object]]]:
    """Run a query, and return the names and the cells of its columns. A SQLite file is relative to `folder`."""
    text, query = _url_and_query(keys)
    try:
        import sqlalchemy as sql
    except ImportError:
        raise InputError("Reading a database needs SQLAlchemy. Install it with: pip install 'dstoch[sql]'") from None
    try:
        url = sql.make_url(re.sub("^postgres://", "postgresql://", text.strip()))
    except (sql.exc.ArgumentError, ValueError):
        url = None
    # An @ in a password turns the rest of it into the host's name, which the driver's message would show.
    if url is None or (url.host and "@" in f"{url.host}{url.database}{url.query}" and text.count("@") > 1):
        forms = '"sqlite:///FILE" or "postgresql://USER@HOST/DATABASE", with %40 for an @ in a name or password'
        raise InputError(f"is not a database URL. Write {forms}.", "url" if "url" in keys else "url_env")
    secrets = [url.password, *(value for key, value in url.query.items() if _SECRET_OPTION.search(key))]
    try:
        return _fetch(url, query, folder)
    except ImportError as error:
        problem = f"The driver for {url.drivername} is not installed: {error}. Install it with pip."
    except InputError:
        raise
    except Exception as error:  # drivers raise their own errors, and plain ones for a wrong option
        message = " ".join(str(getattr(error, "orig", None) or error).split())
        for secret in filter(None, secrets):
            message = message.replace(str(secret), "***")
        problem = f"The database did not answer the query: {redact_passwords(message)[:400]}"
    raise InputError(problem)  # outside the handlers, so that no chained error holds the password


def _url_and_query(keys: Mapping[str, str]) -> tuple[str, str]:
    """Check a query's keys, and return the database's URL and the SQL."""
    for key, value in keys.items():
        if key not in _KEYS:
            raise InputError(f"unknown key. {suggest(key, _KEYS)}", str(key))
        if not isinstance(value, str):
            raise InputError("must be text in quotes.", key)
    if "query" not in keys:
        raise InputError('is missing. Add it, such as query = "SELECT time, status FROM pumps".', "query")
    if ("url" in keys) == ("url_env" in keys):
        raise InputError("give url, or url_env, the name of an environment variable that holds the URL.")
    if "url_env" in keys and keys["url_env"] not in os.environ:
        name = f" {keys['url_env']}" if keys["url_env"].isidentifier() else ""
        raise InputError(f"the environment variable{name} is not set. Set it to the database's URL.", "url_env")
    return keys["url"] if "url" in keys else os.environ[keys["url_env"]], keys["query"]


def _fetch(url: "URL", query: str, folder: Path) -> tuple[list[str], list[list[object]]]:
    """Run the query in a transaction that is rolled back, and is read-only where the database allows."""
    import sqlalchemy as sql

    options = {"no_parameters": True}  # so that % and : in a query stay as they are
    if url.get_backend_name() == "sqlite":
        path = (folder / Path(url.database or "").expanduser()).resolve()
        if not path.is_file():
            raise InputError(f"There is no database file {path}. Check the name and the folder.")
        url = url.set(database=f"file:{quote(path.as_posix())}", query={"mode": "ro", "uri": "true"})
    elif url.get_backend_name() == "postgresql":
        options["postgresql_readonly"] = True
        if url.get_driver_name().startswith("psycopg"):
            url = url.set(query={"connect_timeout": str(_CONNECT_SECONDS), **url.query})
    with sql.create_engine(url, poolclass=sql.NullPool).connect() as connection:  # leaving it rolls back
        result = connection.execution_options(**options).exec_driver_sql(query)
        if not result.returns_rows:
            raise InputError("gives no table. It must be a SELECT.", "query")
        names, rows = list(result.keys()), result.fetchall()
    return names, [[row[i] for row in rows] for i in range(len(names))]
