"""`dstoch check` validates a pipeline and estimates its cost."""

from pathlib import Path

import click

from dstoch.cli.options import set_option
from dstoch.cli.tables import echo_table
from dstoch.core.errors import locate_errors
from dstoch.core.wording import format_duration, format_size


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
