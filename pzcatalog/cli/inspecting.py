"""The command that shows how a table is read."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from pzcatalog.cli.command import aligned, command, show
from pzcatalog.cluster.progress import Progress
from pzcatalog.errors import InputError
from pzcatalog.settings import Settings


@command("preset", "bands", "features", "columns", "undetected", "unobserved", "deredden", "min_bands")
def inspect(
    settings: Settings,
    progress: Progress,
    path: Annotated[list[str], typer.Argument(metavar="PATH", help="A file, folder, glob or URL.")],
    cut: Annotated[str | None, typer.Option(metavar="CONDITION", help="Keep the rows that pass.")] = None,
    extension: Annotated[str | None, typer.Option(metavar="NAME", help="The FITS extension or HDF5 group.")] = None,
) -> None:
    """Show what a build would make of a table: its columns, units, errors, missing values and first rows."""
    from pzcatalog.tables.inspection import inspect_table
    from pzcatalog.tables.options import TableOptions

    chosen = {"photometry": tuple(path), "photometry_cut": cut, "photometry_extension": extension}
    with _with_own_flags():
        found = inspect_table(TableOptions.of(settings.model_copy(update=chosen), "photometry"))
    parts = [aligned(found.ranges), aligned(found.bands), found.remarks, aligned(found.first_rows), found.next_step]
    show(progress, [found.overview, *(line for part in parts for line in ("", *part))])


@contextmanager
def _with_own_flags() -> Iterator[None]:
    """Reword advice for this command, which has one table and so has --columns for --photometry-columns."""

    def reword(record: logging.LogRecord) -> bool:
        record.msg = str(record.msg).replace("--photometry-", "--")
        return True

    logger = logging.getLogger("pzcatalog.tables.source")
    logger.addFilter(reword)
    try:
        yield
    except InputError as error:
        raise InputError(str(error).replace("--photometry-", "--")) from None
    finally:
        logger.removeFilter(reword)


COMMANDS = (inspect,)
