"""The `dstoch` command, and how errors become messages and exit statuses."""

import gc
import os
import signal
import sys
from contextlib import suppress

import click

from dstoch import __version__
from dstoch.cli.control import cancel, logs, status
from dstoch.cli.example import example, schema
from dstoch.cli.fit import fit
from dstoch.cli.report import report
from dstoch.cli.run import check, drive, run, submit
from dstoch.cli.show import show
from dstoch.core.errors import DstochError, InputError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


class _Commands(click.Group):
    """The group of commands. It turns an error into a message and an exit status."""

    def invoke(self, ctx: click.Context) -> None:
        try:
            super().invoke(ctx)
            sys.stdout.flush()
        except BrokenPipeError:
            ctx.exit(FAILED)  # the reader has gone, as `head` does
        except (DstochError, OSError) as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
        except MemoryError:
            click.echo("Error: out of memory. Try fewer --workers, or a smaller model.", err=True)
            ctx.exit(FAILED)
        except KeyboardInterrupt:
            resume = " Finished blocks are kept: run the same command to resume."
            click.echo(f"Interrupted.{resume if ctx.invoked_subcommand == 'run' else ''}", err=True)
            ctx.exit(INTERRUPTED)


@click.group(
    cls=_Commands,
    commands=[run, check, submit, drive, status, logs, cancel, show, report, fit, example, schema],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="To begin: dstoch example haringvliet study && dstoch run study/haringvliet.toml",
)
@click.version_option(__version__, prog_name="dstoch")
def cli() -> None:
    """Monte Carlo simulation and inference for reliability engineering."""


def _interrupt(_number: int, _frame: object) -> None:
    # A second signal ends the process at once. The store is safe at any moment.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(INTERRUPTED))
    raise KeyboardInterrupt


def main() -> None:
    """Run the `dstoch` program, and end the process with its exit status."""
    for number in (signal.SIGINT, signal.SIGTERM):  # a queue sends SIGTERM when a job's time is up
        signal.signal(number, _interrupt)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    gc.set_threshold(100_000)  # importing the libraries makes many objects and no garbage
    try:
        cli(prog_name="dstoch")
    except SystemExit as ending:
        # Tearing down the interpreter takes a while, and is not safe while a kernel still runs on a worker's thread.
        with suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(ending.code if isinstance(ending.code, int) else FAILED)
