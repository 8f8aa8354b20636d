"""`dstoch run` runs a pipeline and prints its answers."""

from functools import partial
from pathlib import Path

import click

from dstoch.cli.options import out_option, overwrite_option, set_option
from dstoch.cli.tables import echo_answers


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
    from dstoch.pipeline.placement import Placement, run_at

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
