"""The commands that say how far to trust the redshifts: nz, validate, photoz and reproduce."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from pzcatalog.cli.command import aligned, command, numbers, show
from pzcatalog.pipeline.progress import Progress
from pzcatalog.settings import INPUT, Settings, setting_names

_METHOD_FLAGS = ("observables", "reference_band", "neighbors", "weight_neighbors", "grid", "seed")
_TABLE_FLAGS = (*setting_names(INPUT), *_METHOD_FLAGS, "ra_range", "sample", "output", "log")
_SCORES = {
    "cde_loss": ("CDE loss", ".2f"),
    "pit_ks": ("PIT KS", ".3f"),
    "coverage_68": ("in 68%", ".1%"),
    "coverage_95": ("in 95%", ".1%"),
    "nmad": ("NMAD", ".4f"),
    "outliers": ("outliers", ".1%"),
    "mean_z_bias": ("mean-z bias", "+.4f"),
}
Truth = Annotated[str | None, typer.Option(metavar="PATH", help="A table of true redshifts, by the photometry's ids.")]


class Resample(StrEnum):
    """What the bootstrap draws."""

    galaxies = "galaxies"
    objects = "objects"
    patches = "patches"


class Size(StrEnum):
    """How much of the paper's mock to make."""

    quick = "quick"
    paper = "paper"


@command(*_TABLE_FLAGS, "window", "prune", config=True)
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
        [*lines, f"The unweighted training set has a mean of {unweighted:.4f}.", _where(settings)],
        means=means,
    )


@command(*_TABLE_FLAGS, "window")
def validate(
    settings: Settings,
    progress: Progress,
    catalog: Annotated[
        Path | None,
        typer.Argument(metavar="[DIR]", help="A catalog to validate, in place of tables. Its report gets the scores."),
    ] = None,
    truth: Truth = None,
    folds: Annotated[int, typer.Option(metavar="N", min=2, max=100, help="Cross-validation folds.")] = 5,
    guided: Annotated[
        bool, typer.Option(help="Score the guided estimator too. It is fitted once for each fold.")
    ] = True,
) -> None:
    """Say what accuracy each estimator would have on your sample, and recommend one."""
    from pzcatalog.studies import validation

    results = validation.validate(settings, catalog, truth, folds, guided, progress)
    header, candidates = [name for name, _ in _SCORES.values()], results["candidates"]
    lines = [
        (
            f"From {results['how']} on {results['galaxies']:,} galaxies (worth "
            f"{results['effective_galaxies']:,.0f} of equal weight):"
        ),
        "",
    ]
    overall = [
        (c["estimator"], c["observables"] or "", c["neighbors"] or "", *_scores(c["scores"])) for c in candidates
    ]
    lines += aligned([("estimator", "observables", "k", *header), *overall])
    for candidate in (each for each in candidates if each["flags"] in results["highlighted"]):
        rows = [(f"{each['from']:.1f} to {each['to']:.1f}", *_scores(each)) for each in candidate["by_magnitude"]]
        lines += ["", candidate["flags"], *aligned([(results["reference_band"], *header), *rows])]
    lines += ["", f"Recommended, by CDE loss: {results['recommended']}"]
    if results["best_weights"] != results["recommended"]:
        lines.append(f"With the paper's method: {results['best_weights']}")
    lines.append(f"The scores are in {catalog / 'report.html'}." if catalog else _where(settings))
    show(progress, lines, recommended=results["recommended"])


@command(*_TABLE_FLAGS, config=True)
def photoz(
    settings: Settings,
    progress: Progress,
    truth: Truth = None,
    smoothing: Annotated[
        str, typer.Option(metavar="1,2,3,5", help="Windows of the systematic correction, in bins.")
    ] = "2",
) -> None:
    """Study a photo-z: bias, scatter, errors by galaxy, deconvolved and corrected N(z).

    It takes the photoz column of both tables or, without one, trains the paper's network.
    """
    from pzcatalog.studies.photoz import study_photoz

    results = study_photoz(settings, truth, numbers(smoothing, "--smoothing"), progress)
    lines = [
        f"Photo-z from {results['source']}.",
        "",
        *_table(("photo-z − true", "bias", "scatter", "σ68"), results["errors"]),
    ]
    lines += [
        "",
        *_table(
            ("weighted cubic fit", "1", "z", "z²", "z³"),
            {k: dict(enumerate(v)) for k, v in results["cubic_fits"].items()},
        ),
    ]
    if truth:
        lines += ["", *_table(("N(z) against the truth", "χ²", "KS"), results["nz"]), "", _nne_line(results)]
    show(progress, [*lines, _where(settings)])


@command("log")
def reproduce(
    progress: Progress,
    size: Annotated[
        Size, typer.Option(help="A tenth of the paper's galaxies and 200 resamples, or all and 10,000.")
    ] = Size.quick,
    output: Annotated[Path, typer.Option(metavar="DIR", help="Gets the figures and reproduction.json.")] = Path(
        "reproduction"
    ),
    seed: Annotated[int, typer.Option(metavar="N", min=0, max=2**30, help="Seeds the mock and the networks.")] = 0,
) -> None:
    """Redo the paper's tests on the mock, beside its published values."""
    from pzcatalog.studies import reproduction
    from pzcatalog.studies.samples import results_folder

    results_folder(output)
    results = reproduction.reproduce(size.value, seed, output, progress)
    lines = [
        f"{results['training_rows']:,} training rows and {results['galaxies']:,} galaxies, of which "
        f"{results['unrecoverable_share']:.1%} are not recoverable (paper: 43%)."
    ]
    for title, rows in results["tables"].items():
        cells = [
            (row["method"], *(f"{row[name]:.5f}" for name in ("chi2", "paper_chi2", "ks", "paper_ks"))) for row in rows
        ]
        lines += ["", title, *aligned([("", "χ²", "paper", "KS", "paper"), *cells])]
    lines += [
        "",
        *_table(("mean gap from the true curve", "training", "weighted"), results["profile_gaps"]),
        "",
        _nne_line(results),
    ]
    show(progress, [*lines, f"The figures are in {output}/."])


def _scores(scores: dict[str, float]) -> list[str]:
    return [format(scores[name], spec) for name, (_, spec) in _SCORES.items()]


def _table(header: tuple[str, ...], rows: dict[str, dict[Any, float]]) -> list[str]:
    return aligned([header, *((name, *(f"{value:.4f}" for value in row.values())) for name, row in rows.items())])


def _nne_line(results: dict[str, Any]) -> str:
    return "σ68 of errors scaled by NNE: " + "; ".join(
        f"{value:.2f} ({name})" for name, value in results["nne_sigma68"].items()
    )


def _where(settings: Settings) -> str:
    return (
        f"Tables and figures are in {settings.output}/."
        if settings.output
        else "--output DIR saves tables and figures."
    )


COMMANDS = (nz, validate, photoz, reproduce)
