"""The command that measures N(z)."""

from enum import StrEnum
from typing import Annotated

import typer

from pzcatalog.cli.command import aligned, command, numbers, show
from pzcatalog.cli.studying import TABLE_FLAGS, where_saved
from pzcatalog.cluster.progress import Progress
from pzcatalog.settings import Settings


class Resample(StrEnum):
    """What the bootstrap draws."""

    galaxies = "galaxies"
    objects = "objects"
    patches = "patches"


@command(*TABLE_FLAGS, "window", "prune", config=True)
def nz(
    settings: Settings,
    progress: Progress,
    magnitude_cuts: Annotated[
        str | None, typer.Option(metavar="21,21.5", help="Also measure the galaxies brighter than each.")
    ] = None,
    by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Bin on a photometric column, a band, or z_phot.")
    ] = None,
    edges: Annotated[str | None, typer.Option(metavar="0,0.3,0.6", help="The edges of those bins.")] = None,
    leave_out: Annotated[
        bool, typer.Option("--leave-out", help="Repeat without each training survey in turn.")
    ] = False,
    bootstrap: Annotated[int, typer.Option(metavar="N", min=0, help="Resamples for the errors; 0 for none.")] = 200,
    resample: Annotated[
        Resample, typer.Option(help="Draw rows, distinct training objects, or sky patches.")
    ] = Resample.galaxies,
    patch_size: Annotated[float, typer.Option(metavar="DEGREES", min=0.001, max=90, help="The side of a patch.")] = 5.0,
) -> None:
    """Estimate N(z) and the mean redshift, with bootstrap errors. It needs no p(z) files."""
    from pzcatalog.studies.nz import NzOptions, study_nz

    cuts, bins = (
        numbers(text, name) if text else [] for text, name in ((magnitude_cuts, "--magnitude-cuts"), (edges, "--edges"))
    )
    options = NzOptions(cuts, by, bins, leave_out, bootstrap and max(bootstrap, 2), resample.value, patch_size)
    results, unweighted = study_nz(settings, options, progress)
    rows = [
        (
            each.name,
            f"{each.galaxies:,}",
            f"{each.mean:.4f}",
            f"{each.mean_error:.4f}" if each.bootstrap else "",
            f"{each.summed_mean:.4f}",
        )
        for each in results
    ]
    lines = aligned([("sample", "galaxies", "mean redshift", "error", "by summed p(z)"), *rows])
    means = {each.name: each.mean for each in results if each.weighted.any()}
    show(
        progress,
        [*lines, f"The unweighted training set has a mean of {unweighted:.4f}.", where_saved(settings.output)],
        means=means,
    )


COMMANDS = (nz,)
