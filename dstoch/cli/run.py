"""`dstoch run`, `dstoch submit` and `dstoch check` take a pipeline, and run it here, on a cluster or as a trial."""

import shlex
from functools import partial
from pathlib import Path

import click

from dstoch.cli.options import out_option, overwrite_option, set_option
from dstoch.cli.tables import echo_answers, echo_table, warn
from dstoch.core.errors import locate_errors
from dstoch.core.wording import format_duration, format_size


@click.command()
@click.argument("pipeline", type=click.Path(path_type=Path))
@out_option
@set_option
@click.option("--workers", type=int, metavar="N", help="Use N cores of this machine. Default: all.")
@click.option("--cluster", metavar="FILE", help="Use the cluster that this file describes, and wait for the run.")
@click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask scheduler, such as tcp://127.0.0.1:8786.")
@overwrite_option
@click.option("--quiet", is_flag=True, help="Print only the answers, warnings and errors.")
def run(
    pipeline: Path,
    out: str | None,
    overrides: dict[str, object],
    workers: int | None,
    cluster: str | None,
    scheduler: str | None,
    overwrite: bool,
    quiet: bool,
) -> None:
    """Run or resume a pipeline, and print its answers.

    A second run into the same store skips what is finished, resumes what is partial, and extends a step that asks
    for more replications. Answers are printed as estimate ± standard error.
    """
    from dstoch.pipeline.load import load

    loaded = load(pipeline, overrides)  # a faulty pipeline is refused before Dask is imported

    from dstoch.engine.display import display
    from dstoch.engine.reading import open_step
    from dstoch.pipeline.api import default_store
    from dstoch.pipeline.runner import Placement, run_at

    with display(quiet=quiet) as progress:
        location = default_store(pipeline) if out is None else out
        store = run_at(Placement(workers, cluster, scheduler), loaded, location, progress, overwrite=overwrite)
        if store is None:
            return
        results = dict(zip(loaded.steps, store.folder.read_ahead(partial(open_step, store), loaded.steps), strict=True))
        with_errors = any(str(name).endswith("_se") for result in results.values() for name in result.variables)
        progress.say(f"Results are in {store.name}.{' Each ± is one standard error.' if with_errors else ''}")
    for name, result in results.items():
        echo_answers(name, result)


@click.command()
@click.argument("pipeline", type=click.Path(path_type=Path))
@click.option("--cluster", metavar="FILE", required=True, help="A cluster file. `dstoch example` lists some.")
@out_option
@set_option
@overwrite_option
@click.option("--dry-run", is_flag=True, help="Print what would be submitted, and change nothing.")
def submit(
    pipeline: Path, cluster: str, out: str | None, overrides: dict[str, object], overwrite: bool, dry_run: bool
) -> None:
    """Hand a whole run to a cluster, and return.

    The pipeline and its data are captured now, so later edits do no harm. Submitting again resumes the run.
    """
    from dstoch.clusters.kinds import load_cluster
    from dstoch.pipeline import submission
    from dstoch.pipeline.api import default_store
    from dstoch.pipeline.load import load

    keys = load_cluster(cluster)
    with submission.warn_of_opened_files(warn):
        loaded = load(pipeline, overrides)
    location = default_store(pipeline) if out is None else out
    if dry_run:
        click.echo(submission.dry_run_text(loaded, location, keys, overwrite=overwrite), nl=False)
        return
    click.echo(submission.submit(loaded, location, keys, overwrite=overwrite), err=True)
    click.echo(f"Follow it with: dstoch status {shlex.quote(location)} --watch", err=True)


@click.command(hidden=True)
@click.argument("store")
@click.argument("name")
@click.argument("digest")
def drive(store: str, name: str, digest: str) -> None:
    """Run the driver of a submitted run."""
    from dstoch.engine.display import display
    from dstoch.pipeline import submission

    with display() as progress:
        submission.drive(store, name, digest, progress)


@click.command()
@click.argument("pipeline", type=click.Path(path_type=Path))
@set_option
def check(pipeline: Path, overrides: dict[str, object]) -> None:
    """Validate a pipeline, and estimate its work and storage.

    The estimates come from a short trial on this machine. No store is written.
    """
    from dstoch.engine.blocks import TrialWork
    from dstoch.pipeline.load import load

    rows, seconds, stored = [], 0.0, 0.0
    for name, step in load(pipeline, overrides).steps.items():
        for remark in step.job.remarks:
            click.echo(f"{name}: {remark}", err=True)
        trial = TrialWork()
        with locate_errors(step=name):
            step.job.try_out(trial)
        for cost in trial.estimates.values():
            seconds, stored = seconds + cost.core_seconds, stored + cost.stored_bytes
            needs = [format_duration(cost.core_seconds), format_size(cost.stored_bytes)]
            rows.append([name, step.plain.kind.name, cost.work, *needs])
    total = f"{format_duration(seconds)} on one core, and {format_size(stored)}"
    click.echo(f"{pipeline.name} is valid. It needs about {total}.")
    if rows:
        echo_table(["step", "kind", "work", "time", "storage"], rows, left=range(3))
