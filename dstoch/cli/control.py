"""`dstoch logs` and `dstoch cancel`."""

import time

import click

_FOLLOW_S = 2.0


@click.command()
@click.argument("store")
@click.option("--follow", is_flag=True, help="Keep printing until the run ends.")
def logs(store: str, follow: bool) -> None:
    """Print the log of a store's latest run."""
    from dstoch.clusters.control import ACTIVE_STATES, latest_run, read_log
    from dstoch.engine.store import Store

    opened, shown = Store(store), list[str]()
    while True:
        run = latest_run(opened)
        lines = read_log(opened, run).splitlines()
        if not lines and not shown:
            click.echo(f"The run is {run['state']}, and has logged nothing. {run.get('waiting') or ''}", err=True)
        known = set(shown)
        for line in lines:
            if line not in known:
                click.echo(line)
        shown = lines or [""]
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
