"""`dstoch submit` hands a run to a cluster, where the hidden `dstoch drive` carries it out."""

import shlex
from pathlib import Path

import click

from dstoch.cli.options import out_option, overwrite_option, set_option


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
    from dstoch.pipeline.submission import warn_of_opened_files

    keys = load_cluster(cluster)
    with warn_of_opened_files(lambda remark: click.secho(f"Warning: {remark}", err=True, fg="yellow")):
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
