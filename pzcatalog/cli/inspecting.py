"""The command that shows how a table is read."""

from typing import Annotated

import typer

from pzcatalog.cli.command import aligned, command, show
from pzcatalog.cluster.progress import Progress
from pzcatalog.errors import InputError
from pzcatalog.settings import Settings


@command("bands", "columns", "deredden", "min_bands")
def inspect(
    settings: Settings,
    progress: Progress,
    path: Annotated[list[str], typer.Argument(metavar="PATH", help="A file, folder, glob or URL.")],
    cut: Annotated[str | None, typer.Option(metavar="CONDITION", help="Keep the rows that pass.")] = None,
    extension: Annotated[str | None, typer.Option(metavar="NAME", help="The FITS extension or HDF5 group.")] = None,
) -> None:
    """Show what a build would make of a table: its columns, ranges, missing values and first rows."""
    from pzcatalog.tables.inspection import inspect_table
    from pzcatalog.tables.options import TableOptions

    chosen = {"photometry": tuple(path), "photometry_cut": cut, "photometry_extension": extension}
    try:
        found = inspect_table(TableOptions.of(settings.model_copy(update=chosen), "photometry"))
    except InputError as error:
        raise InputError(str(error).replace("--photometry-", "--")) from None
    ranges = [("role", "column", "least", "median", "greatest", "undetected", "missing"), *found.ranges]
    show(progress, [found.overview, "", *aligned(ranges), "", *found.remarks, "", *aligned(found.first_rows)])


COMMANDS = (inspect,)
