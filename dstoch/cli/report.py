"""`dstoch report` writes a store's results as an HTML page."""

import warnings

import click

from dstoch.cli.tables import warn
from dstoch.core.errors import InputError
from dstoch.core.wording import format_count

_FORMAT_HELP = "The format of the saved plots. Default: png. Repeatable."


@click.command()
@click.argument("store")
@click.option("--out", metavar="FILE.html", help="Default: the store's name with .html, here.")
@click.option("--title", help="The page's heading. Default: the store's name.")
@click.option("--plots", "folder", metavar="FOLDER", help="Also save each plot there, as STEP-PLOT.png.")
@click.option("--plot-format", "forms", multiple=True, type=click.Choice(["png", "svg"]), help=_FORMAT_HELP)
def report(store: str, out: str | None, title: str | None, folder: str | None, forms: tuple[str, ...]) -> None:
    """Write a store's answers, warnings and plots as one HTML page.

    The page needs no other file and no network, so it can be sent as it is. It is drawn from the store alone, and
    names any step that is not finished.
    """
    if forms and folder is None:
        raise InputError("--plot-format needs --plots FOLDER.")

    from dstoch.engine.store import Store

    opened = Store(store)  # a wrong path is refused before matplotlib is imported

    from dstoch.report.contents import read_contents
    from dstoch.report.page import outside, page_path, write_page, write_plots

    path, plots = page_path(opened, out), None if folder is None else outside(opened, folder)
    if plots and plots.exists() and not plots.is_dir():
        raise InputError(f"--plots needs a folder, and {plots} is a file.")
    contents = read_contents(opened)
    write_page(path, contents, title)
    click.echo(path)
    if plots:
        with warnings.catch_warnings(record=True) as caught:
            saved = write_plots(plots, contents, list(dict.fromkeys(forms)) or ["png"])
        if any("Glyph" in str(warning.message) for warning in caught):
            contents.gaps.append("The font of PNG files lacks some characters of your names. Use --plot-format svg.")
        click.echo(f"Saved {format_count(len(saved), 'file')} of plots in {plots}.", err=True)
    for gap in dict.fromkeys(contents.gaps):
        warn(gap)
