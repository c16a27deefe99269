"""Every setting, declared once for its flag, TOML key, Python argument and documentation."""

import difflib
import math
import os
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from pzcatalog.errors import InputError

MAX_NEIGHBORS = 100_000
MAX_GRID_POINTS = 10_000
DEFAULT_GRID = "0.03:1.47:100"

INPUT, METHOD, SUBSET, OUTPUT, CLUSTER, RUN, RELEASE = SECTIONS = (
    "Input",
    "Method",
    "Subset",
    "Output",
    "Cluster",
    "Run",
    "Release",
)
_PATH_SETTINGS = (
    *("training", "photometry", "output", "model", "performance_report", "metrics"),
    *("tls_ca_file", "tls_cert", "tls_key"),
)


def _paths(value: Any) -> Any:
    items = value if isinstance(value, list | tuple) else [value]
    return [os.fspath(item) if isinstance(item, os.PathLike) else item for item in items]


def _words(value: Any) -> Any:
    """Accept "a,b" as well as a list, and the lists of such strings that a repeated flag gives."""
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        return value
    return list(dict.fromkeys(word.strip() for item in items for word in item.split(",") if word.strip()))


def _pairs(value: Any) -> Any:
    if not isinstance(value, str | list | tuple):
        return value
    pairs = [str(word).partition("=") for word in _words(value)]
    if not all(equals for _, equals, _ in pairs):
        raise ValueError("write it as NAME=VALUE, with commas between pairs")
    return {name.strip(): text.strip() for name, _, text in pairs}


def _numbers(value: Any, count: int, example: str) -> list[float]:
    try:
        numbers = [float(part) for part in (value.split(":") if isinstance(value, str) else value)]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise ValueError(f"write it like {example}")
    return numbers


def parse_grid(value: Any) -> tuple[float, float, int]:
    """Read FIRST:LAST:POINTS."""
    first, last, size = _numbers(value, 3, f"{DEFAULT_GRID} (first centre, last centre, points)")
    if first >= last:
        raise ValueError("the last centre must exceed the first")
    if not size.is_integer() or not 2 <= size <= MAX_GRID_POINTS:
        raise ValueError(f"the third number is a count, not a step: give 2 to {MAX_GRID_POINTS:,} points")
    return first, last, int(size)


def parse_ra_range(value: Any) -> tuple[float, float]:
    """Read FROM:TO in degrees."""
    start, stop = _numbers(value, 2, "350:10 (degrees)")
    if start == stop or not (-360 <= start <= 360 and -360 <= stop <= 360):
        raise ValueError("give two different angles between -360 and 360 degrees")
    return start, stop


def _expanded(path: Path) -> Path:
    return path.expanduser()


Paths = Annotated[tuple[str, ...], BeforeValidator(_paths)]
LocalPath = Annotated[Path, AfterValidator(_expanded)]
Words = Annotated[tuple[str, ...], BeforeValidator(_words)]
Roles = Annotated[dict[str, str], BeforeValidator(_pairs)]
Format = Literal["dat", "parquet", "fits", "qp", "dr7"]


def _setting(section: str, metavar: str, default: Any, text: str, **limits: Any) -> Any:
    extra: dict[str, Any] = {"section": section, "metavar": metavar}
    return Field(default, description=text, json_schema_extra=extra, **limits)


class Settings(BaseModel):
    """The settings of a build. An underscore in a name is a dash in its flag."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, validate_default=True
    )

    # fmt: off
    training: Paths = _setting(INPUT, "PATH", (),
        "Galaxies with spectroscopic redshifts: a file, folder, glob or URL. May repeat.")
    photometry: Paths = _setting(INPUT, "PATH", (),
        "Galaxies that get a p(z): a file, folder, glob or URL. May repeat.")
    bands: Words = _setting(INPUT, "u,g,r,i,z", (),
        "The bands to use, from blue to red. Default: all that are recognised.")
    columns: Roles = _setting(INPUT, "ROLE=COLUMN", {},
        "Name columns in both tables, as in id=objID,mag=dered_{band}. The roles are id, ra, dec, redshift, "
        "mag, flux, unit, extinction, survey, object, photoz, and each band's name.")
    training_columns: Roles = _setting(INPUT, "ROLE=COLUMN", {}, "Name columns in the training set alone.")
    photometry_columns: Roles = _setting(INPUT, "ROLE=COLUMN", {}, "Name columns in the photometry alone.")
    training_cut: str | None = _setting(INPUT, "CONDITION", None,
        "Keep the training rows that pass, as in \"class == 'GALAXY' and zwarning == 0\".")
    photometry_cut: str | None = _setting(INPUT, "CONDITION", None,
        "Keep the photometric rows that pass, as in \"r < 21.8\".")
    training_extension: str | None = _setting(INPUT, "NAME", None,
        "The FITS extension or HDF5 group of the training set, if its files hold several tables.")
    photometry_extension: str | None = _setting(INPUT, "NAME", None,
        "The FITS extension or HDF5 group of the photometry, if its files hold several tables.")
    deredden: bool = _setting(INPUT, "", False, "Subtract each table's extinction columns.")
    limits: Annotated[dict[str, float], BeforeValidator(_pairs)] = _setting(INPUT, "BAND=MAG", {},
        "The magnitude that a non-detection takes. Default: the band's 99.5th percentile in the training set.")
    min_bands: int | None = _setting(INPUT, "N", None,
        "Reject galaxies observed in fewer bands. Default: 3, or all bands if there are fewer.", ge=1)

    observables: Literal["magnitudes", "colors"] = _setting(METHOD, "magnitudes|colors", "magnitudes",
        "Measure distances in magnitudes, or in one magnitude and the adjacent colours.")
    reference_band: str | None = _setting(METHOD, "BAND", None,
        "The magnitude that goes with colours and the faint flag. Default: r, or else the middle band.")
    estimator: Literal["weights", "guided"] = _setting(METHOD, "weights|guided", "weights",
        "The paper's method, or the sharper one that a network guides.")
    neighbors: int = _setting(METHOD, "K", 100, "Training neighbours in each p(z).", ge=1, le=MAX_NEIGHBORS)
    weight_neighbors: int | None = _setting(METHOD, "K", None,
        "Training neighbours in each weight's ball. Default: the same as neighbors.", ge=1, le=MAX_NEIGHBORS)
    grid: Annotated[tuple[float, float, int], BeforeValidator(parse_grid)] = _setting(METHOD,
        "FIRST:LAST:POINTS", DEFAULT_GRID, "The redshifts at which p(z) is tabulated.")
    window: float | None = _setting(METHOD, "WIDTH", None,
        "The moving window's width in redshift. Default: four grid steps.", gt=0)
    faint_limit: float | None = _setting(METHOD, "MAG", None,
        "Flag galaxies this faint or fainter in the reference band. Default: r = 21.8 for ugriz, else none.")
    search: Literal["exact", "scipy", "nndescent"] = _setting(METHOD, "exact|scipy|nndescent", "exact",
        "The tiled kernels, SciPy as a cross-check, or an approximate search for many bands.")
    prune: bool = _setting(METHOD, "", False, "First drop the training galaxies that weigh 0 at k = 5.")
    rescale: bool = _setting(METHOD, "", False,
        "Multiply each p(z) by weighted N(z) over summed p(z), as the SDSS DR8 catalog did.")
    network: bool = _setting(METHOD, "", False, "Add the paper's neural photo-z as the column z_ann.")
    seed: int = _setting(METHOD, "N", 0, "Seeds the sample, the networks and nndescent.", ge=0, lt=2**31)

    ra_range: Annotated[tuple[float, float], BeforeValidator(parse_ra_range)] | None = _setting(SUBSET,
        "FROM:TO", None, "Keep FROM <= RA < TO, in degrees. 350:10 crosses 0h.")
    sample: float = _setting(SUBSET, "SHARE", 1.0, "Keep this share of the galaxies, chosen by id.", gt=0, le=1)
    model: LocalPath | None = _setting(SUBSET, "DIR", None,
        "Reuse an earlier build's training set, weights and method settings.")

    output: LocalPath | None = _setting(OUTPUT, "DIR", None, "The folder to write.")
    format: Annotated[tuple[Format, ...], BeforeValidator(_words)] = _setting(OUTPUT, "dat,parquet,fits,qp,dr7",
        ("dat",), "One or more formats for p(z).", min_length=1)
    carry: Words = _setting(OUTPUT, "COLUMN,...", (), "Photometric columns to copy into the output.")

    workers: int | None = _setting(CLUSTER, "N", None,
        "Local worker processes, or the most that a batch cluster may start. Default: one for each core.",
        ge=1, le=100_000)
    scheduler: str | None = _setting(CLUSTER, "ADDRESS", None,
        "Use a running Dask scheduler, by address or scheduler file.")
    cluster: Literal["slurm", "pbs", "sge", "lsf", "htcondor"] | None = _setting(CLUSTER,
        "slurm|pbs|sge|lsf|htcondor", None, "Start workers as batch jobs, through dask-jobqueue.")
    jobqueue: Annotated[dict[str, Any], BeforeValidator(_pairs)] = _setting(CLUSTER, "KEY=VALUE", {},
        "Arguments for dask-jobqueue, such as cores, memory, walltime, queue and interface.")
    tls: bool = _setting(CLUSTER, "", True, "Protect a batch cluster with temporary TLS certificates.")
    tls_ca_file: LocalPath | None = _setting(CLUSTER, "FILE", None, "The authority that a TLS cluster trusts.")
    tls_cert: LocalPath | None = _setting(CLUSTER, "FILE", None, "The certificate to present to it.")
    tls_key: LocalPath | None = _setting(CLUSTER, "FILE", None, "That certificate's private key.")
    worker_timeout: float | None = _setting(CLUSTER, "SECONDS", None,
        "Give up after this long without a worker. Default: 120, or 3600 on a batch cluster.", gt=0)
    performance_report: LocalPath | None = _setting(CLUSTER, "FILE", None,
        "Write Dask's performance report to this HTML file.")

    overwrite: bool = _setting(RUN, "", False, "Replace a finished catalog that has other inputs or settings.")
    chunk_rows: int | None = _setting(RUN, "N", None,
        "Galaxies in one task. It changes speed and memory, never results. Default: up to a million.", ge=1)
    log: Literal["auto", "plain", "json", "quiet"] = _setting(RUN, "auto|plain|json|quiet", "auto",
        "How progress is shown. auto draws bars on a terminal and plain lines elsewhere.")

    keep: int = _setting(RELEASE, "N", 3, "Good releases to keep.", ge=1)
    max_rejected: float = _setting(RELEASE, "SHARE", 0.01, "Gate: the largest share rejected.", ge=0, le=1)
    min_recoverable: float = _setting(RELEASE, "SHARE", 0.5, "Gate: the smallest share recoverable.", ge=0, le=1)
    max_shrinkage: float = _setting(RELEASE, "SHARE", 0.01,
        "Gate: the largest fall from the current release's number of galaxies.", ge=0, le=1)
    max_nz_shift: float = _setting(RELEASE, "SHARE", 0.05,
        "Gate: the largest gap between this cumulative N(z) and the current release's.", ge=0, le=1)
    metrics: LocalPath | None = _setting(RELEASE, "FILE", None,
        "The Prometheus text file to write. Default: metrics.prom in the output folder.")
    # fmt: on

    def require(self, *names: str) -> None:
        """Refuse to go on unless these settings have values."""
        if missing := [name for name in names if not getattr(self, name)]:
            raise InputError(f"Give {' and '.join(map(flag, missing))}, as a flag or in a settings file.")

    @property
    def ball_neighbors(self) -> int:
        """The k of the weights."""
        return self.weight_neighbors or self.neighbors

    def results_depend_on(self) -> dict[str, Any]:
        """Return the settings that shape a catalog, other than paths.

        Defaults are left out, so that a setting added later does not make old catalogs look changed.
        """
        names = set(setting_names(INPUT, METHOD, SUBSET, OUTPUT)) - set(_PATH_SETTINGS)
        chosen, defaults = (each.model_dump(mode="json", include=names) for each in (self, Settings()))
        chosen["format"].sort()
        # With a model, a method setting that is not given is the model's, and not the default.
        given = self.model_fields_set & set(setting_names(METHOD)) if self.model else set()
        return {name: value for name, value in chosen.items() if value != defaults[name] or name in given}


def flag(name: str) -> str:
    """Return the command-line flag of a setting."""
    return "--" + name.replace("_", "-")


def describe(name: str, part: str) -> str:
    """Return a setting's "section" or "metavar"."""
    extra: Any = Settings.model_fields[name].json_schema_extra
    return extra[part]


def setting_names(*sections: str) -> list[str]:
    """Return the settings of some sections, in their declared order."""
    return [name for name in Settings.model_fields if describe(name, "section") in sections]


def load_settings(config: str | os.PathLike[str] | None = None, /, **overrides: Any) -> Settings:
    """Combine a TOML file with overrides, and explain whatever is wrong with them."""
    given = {name: value for name, value in overrides.items() if value is not None}
    from_file = _read_toml(Path(config)) if config is not None else {}
    try:
        settings = Settings(**{**from_file, **given})
    except ValidationError as error:
        problems: dict[int | str, str] = {}
        for problem in error.errors():  # a setting's later problems only follow from its first
            problems.setdefault(problem["loc"][0], _explain(dict(problem), given, config))
        raise InputError("\n".join(problems.values())) from None
    if settings.scheduler and (settings.cluster or settings.workers):
        raise InputError("--scheduler joins a running cluster. Leave out --workers and --cluster, or it.")
    return settings


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        values = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. `pzcatalog init` writes a settings file.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(
            f"{path} is not valid TOML in UTF-8: {error}. Correct that line; text goes in quotes."
        ) from None

    def beside(item: Any) -> Any:
        local = isinstance(item, str) and "://" not in item
        return str(path.parent / Path(item).expanduser()) if local else item

    values = {name.replace("-", "_"): value for name, value in values.items()}
    for name in values.keys() & _PATH_SETTINGS:
        values[name] = list(map(beside, values[name])) if isinstance(values[name], list) else beside(values[name])
    return values


def _explain(problem: dict[str, Any], given: dict[str, Any], config: Any) -> str:
    name = str(problem["loc"][0])
    where = "" if name in given or config is None else f"{config}: "
    if problem["type"] == "extra_forbidden":
        close = difflib.get_close_matches(name, Settings.model_fields, 1)
        fix = f"Did you mean {close[0]}?" if close else "`pzcatalog init` lists the settings."
        return f"{where}{name} is not a setting. {fix}"
    reason = problem["msg"].removeprefix("Value error, ")
    return f"{where}{name if where else flag(name)} cannot be {problem['input']!r:.80}: {reason}."
