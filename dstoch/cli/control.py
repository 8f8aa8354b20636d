"""`dstoch status`, `dstoch logs` and `dstoch cancel` follow a store's run, or stop it."""

import json
import time
from typing import Any

import click

from dstoch.cli.tables import echo_table
from dstoch.core.wording import join_words

# The seconds between polls. A batch queue is shared with other users, so a long watch polls it less and less often.
_WATCH_S, _WATCH_QUEUE_S, _FOLLOW_S = 1.0, 10.0, 2.0


@click.command()
@click.argument("store")
@click.option("--watch", is_flag=True, help="Keep reporting until the run ends.")
@click.option("--format", "form", type=click.Choice(["table", "json"]), default="table", show_default=True)
def status(store: str, watch: bool, form: str) -> None:
    """Say how far a store's run has come.

    The state is queued, running, done, failed, cancelled or interrupted. With --watch, JSON comes as one line for
    each change.
    """
    from dstoch.clusters import control
    from dstoch.engine.store import Store

    opened, shown, started = Store(store), None, time.monotonic()
    while True:
        latest = control.status(opened)
        if latest != shown and form == "json":
            click.echo(json.dumps(latest, indent=None if watch else 2))
        elif latest != shown:
            if watch:
                click.clear()
            _echo_status(store, latest)
        shown = latest
        if not watch or latest["state"] not in control.ACTIVE_STATES:
            return
        longest_wait = _WATCH_QUEUE_S if latest.get("cluster", {}).get("driver") else _WATCH_S
        time.sleep(min(_WATCH_S + (time.monotonic() - started) / 30, longest_wait))


def _echo_status(store: str, run: dict[str, Any]) -> None:
    click.secho(f"{store}: {run['state']}", bold=True)
    if "submitted" in run:
        cluster = run["cluster"]
        job = f", {'process' if cluster['driver'] == 'process' else 'job'} {cluster['job']}" if "job" in cluster else ""
        click.echo(f"  submitted {run['submitted']} as {run['name']} ({cluster['kind']}{job})")
    if "started" in run:
        ended = f", ended {run['ended']}" if run["ended"] else ""
        click.echo(f"  started {run['started']} on {run['host']} (process {run['pid']}){ended}")
    for remark in filter(None, (run.get("waiting"), run.get("error"))):
        click.echo(f"  {remark}")
    rows = [[name, step["kind"] or "", step["state"], _describe_progress(step)] for name, step in run["steps"].items()]
    if rows:
        echo_table(["step", "kind", "state", ""], rows, left=range(4))
    if run["state"] in ("interrupted", "failed", "cancelled"):
        again = "submit" if "submitted" in run else "run"
        click.echo(f"Finished blocks are kept: {again} the pipeline again to resume.")


def _describe_progress(step: dict[str, Any]) -> str:
    from dstoch.engine.progress import StepProgress

    if changed := step.get("changed_sources"):
        return f"out of date: it rests on an earlier result of {join_words(changed)}"
    if not step["progress"]:
        return ""
    progress = StepProgress(**step["progress"])
    return f"{progress.activity}, {progress if step['state'] == 'running' else progress.count}"


@click.command()
@click.argument("store")
@click.option("--follow", is_flag=True, help="Keep printing until the run ends.")
def logs(store: str, follow: bool) -> None:
    """Print the log of a store's latest run."""
    from dstoch.clusters.control import ACTIVE_STATES, latest_run, read_log
    from dstoch.engine.store import Store

    opened, shown = Store(store), set[str]()
    while True:
        run = latest_run(opened)
        lines = read_log(opened, run).splitlines()
        if not lines and not shown:
            click.echo(f"The run is {run['state']}, and has logged nothing. {run.get('waiting') or ''}", err=True)
        for line in lines:
            if line not in shown:
                click.echo(line)
        shown = set(lines or [""])
        if not follow or run["state"] not in ACTIVE_STATES:
            return
        time.sleep(_FOLLOW_S)


@click.command()
@click.argument("store")
def cancel(store: str) -> None:
    """Stop a store's run, and remove its jobs and keys.

    Finished blocks are kept. It also clears up after a run that was killed.
    """
    from dstoch.clusters import control
    from dstoch.engine.store import Store

    click.echo(control.cancel(Store(store)), err=True)
