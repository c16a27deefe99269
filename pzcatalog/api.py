"""Build, open and verify catalogs from Python."""

import os
from pathlib import Path
from typing import Any

from pzcatalog.catalog import folder
from pzcatalog.catalog.manifest import WORK
from pzcatalog.catalog.reading import Catalog
from pzcatalog.catalog.verification import find_problems
from pzcatalog.errors import InputError
from pzcatalog.settings import Settings, load_settings
from pzcatalog.storage.locks import locked
from pzcatalog.tables.memory import is_path, spill


def build(config: str | os.PathLike[str] | None = None, *, client: Any = None, **settings: Any) -> Catalog:
    """Build a catalog, as `pzcatalog build` does. Calling it again does only what is missing.

    Parameters
    ----------
    config : path, optional
        A TOML settings file.
    client : distributed.Client, optional
        The cluster to run on, which is left open. By default a local one is started; its workers import
        the calling script, which therefore needs an ``if __name__ == "__main__":`` guard.
    **settings
        Any setting, named as in the TOML file: ``training``, ``photometry``, ``output``, ``format`` and so
        on. The first two may also be a pandas or Dask DataFrame, or an Arrow or astropy table.

    Returns
    -------
    Catalog

    Raises
    ------
    InputError
        If a table or a setting cannot be used.
    BuildError
        If the run failed. Finished work is kept.

    Examples
    --------
    >>> redshift = np.linspace(0.1, 1, 500)
    >>> galaxies = {band: 20 + slope * redshift for slope, band in enumerate("zirgu")} | {"ra": 360 * redshift}
    >>> training = galaxies | {"redshift": redshift}
    >>> pzcatalog.build(training=training, photometry=galaxies, output="example", workers=1, log="quiet")
    <Catalog: 500 galaxies in ...example>
    """
    from pzcatalog.cluster.connecting import stop_if_reimported
    from pzcatalog.cluster.progress import Progress
    from pzcatalog.pipeline.build import run_build
    from pzcatalog.report.page import write_report

    stop_if_reimported()
    if config is not None and not is_path(config):
        raise InputError("The first argument is a TOML file. Give tables by name, as training=... and photometry=...")
    if client is not None and not hasattr(client, "submit"):
        raise InputError("client is a distributed.Client. Give an address or a scheduler file as scheduler=...")
    tables = {name: settings.pop(name) for name in ("training", "photometry") if _holds_rows(settings.get(name))}
    chosen = load_settings(config, **settings)
    if client is not None and (chosen.scheduler or chosen.cluster or chosen.workers):
        raise InputError("A client is a cluster already. Leave out workers, scheduler and cluster.")
    chosen = _with_spilled(chosen, tables, client)
    with Progress(chosen.log) as progress:
        run_build(chosen, progress, write_report, client)
    return Catalog(str(chosen.output))


def open_catalog(path: str | os.PathLike[str], *, format: str | None = None) -> Catalog:
    """Open a finished catalog. No galaxy is read until it is selected.

    Parameters
    ----------
    path : path
        A build's output folder, or the ``current`` link of scheduled releases.
    format : str, optional
        Which of the catalog's formats to read. By default, the one that is quickest to read and loses least.

    Returns
    -------
    Catalog

    Examples
    --------
    >>> pzcatalog.open_catalog("catalog", format="dat")
    <Catalog: 900 galaxies in ...catalog>
    """
    return Catalog(path, format)


def verify(path: str | os.PathLike[str], *, full: bool = False) -> list[str]:
    """Check a catalog's checksums, counts, RA bounds, order and normalisation.

    Parameters
    ----------
    path : path
        A build's output folder, or the ``current`` link of scheduled releases.
    full : bool
        Also parse the slices whose checksums show that they hold the rows which the build checked.

    Returns
    -------
    list of str
        The problems found. It is empty for a sound catalog.

    Examples
    --------
    >>> pzcatalog.verify("catalog")
    []
    """
    resolved = Path(path).expanduser().resolve()
    return find_problems(resolved, folder.open_manifest(resolved), full=full)


def _holds_rows(value: Any) -> bool:
    return not (value is None or is_path(value) or (isinstance(value, list | tuple) and all(map(is_path, value))))


def _with_spilled(settings: Settings, tables: dict[str, Any], client: Any) -> Settings:
    """Write tables that are in memory into the work folder, and point the settings at them."""
    if not tables:
        return settings
    settings.require("output")
    output = Path(str(settings.output)).absolute()
    folder.check_ours(output)
    with folder.storage_errors(output), locked(output):
        (output / WORK).mkdir(exist_ok=True)
        paths = {name: spill(table, output / WORK / f"{name}.parquet", client) for name, table in tables.items()}
    return settings.model_copy(update={name: (str(path),) for name, path in paths.items()})
