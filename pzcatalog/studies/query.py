"""Answer a query from the shell, a block of galaxies at a time."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
import pandas as pd

from pzcatalog.catalog.galaxies import Galaxies
from pzcatalog.catalog.reading import Catalog
from pzcatalog.cluster.progress import printable
from pzcatalog.errors import InputError
from pzcatalog.redshift.distributions import as_density

_MOST_CURVES = 8
_FORMULA = re.compile(r"\s*[=+@-]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?")
_log = logging.getLogger(__name__)


class Additions(NamedTuple):
    """The columns that a query adds."""

    quantiles: list[float]
    interval: list[float]
    draws: int
    seed: int
    pofz: bool


@dataclass(frozen=True)
class Query:
    """A selection from a catalog."""

    catalog: Catalog
    selection: dict[str, Any]
    limit: int | None

    def answer(self, out: TextIO, additions: Additions | None, plot: Path | None) -> None:
        """Write each galaxy as CSV or, with no `additions`, the stacked N(z)."""
        if plot:
            from pzcatalog.report.drawing import check_figure_path

            check_figure_path(plot)
        grid, count = self.catalog.grid, 0
        curves: dict[str, np.ndarray] = {}
        stacked, unseen = np.zeros(len(grid)), dict.fromkeys(self.selection["ids"] or ())
        rng = np.random.default_rng(additions and additions.seed)
        for galaxies in self._blocks():
            if additions and (not plot or self.limit or any(self.selection.values())):
                _inert(_with_additions(galaxies, additions, rng)).to_csv(
                    out, header=not count, index=False, lineterminator="\n"
                )
            count, stacked = count + len(galaxies), stacked + galaxies.pofz.sum(axis=0, dtype=float)
            curves |= (
                dict(zip(map(str, galaxies.table["id"]), galaxies.pofz, strict=True)) if count <= _MOST_CURVES else {}
            )
            for found in map(str, galaxies.table["id"]) if unseen else ():
                unseen.pop(found, None)
        if not count and unseen:
            raise InputError(
                f"{self.catalog.path} has no galaxy with id {', '.join(list(unseen)[:5])}. See its rejected.parquet."
            )
        if not count:
            _log.warning("No galaxy matches.")
        elif unseen and count != self.limit:
            _log.warning(f"Not found: {', '.join(list(unseen)[:5])} ({len(unseen):,} of the ids given).")
        nz = as_density(stacked, grid[1] - grid[0])
        if not additions and count:
            pd.DataFrame({"z": grid, "nz": nz}).to_csv(out, index=False, float_format="%.6g", lineterminator="\n")
        if plot and count:
            from pzcatalog.report.drawing import save
            from pzcatalog.report.study_figures import galaxy_curves

            singly = additions and count <= _MOST_CURVES
            save(
                galaxy_curves(
                    grid, curves if singly else {f"{count:,} galaxies": nz}, "p(z)" if singly else "Stacked N(z)"
                ),
                plot,
            )
            _log.info(f"Drew {plot}.")

    def _blocks(self) -> Iterator[Galaxies]:
        left = self.limit or len(self.catalog)
        for galaxies in self.catalog.scan(**self.selection):
            yield galaxies[:left]
            if (left := left - len(galaxies)) <= 0:
                return


def _with_additions(galaxies: Galaxies, additions: Additions, rng: np.random.Generator) -> pd.DataFrame:
    added: dict[str, np.ndarray] = {}
    if additions.quantiles:
        added |= dict(
            zip(
                (f"q{level:g}" for level in additions.quantiles), galaxies.quantiles(additions.quantiles).T, strict=True
            )
        )
    if additions.interval:
        added["probability"] = galaxies.probability(*additions.interval)
    if additions.draws:
        added |= {
            f"draw{i}": column for i, column in enumerate(galaxies.draw(additions.draws, int(rng.integers(2**62))).T)
        }
    if additions.pofz:
        added |= {f"p{i:03d}": column for i, column in enumerate(galaxies.pofz.T.astype(float))}
    return pd.concat([galaxies.table, pd.DataFrame(added).round(5)], axis=1)


def _inert(table: pd.DataFrame) -> pd.DataFrame:
    """Keep users' text, in cells and in the header, from acting on a terminal or in a spreadsheet."""
    for place, kind in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            table.isetitem(place, table.iloc[:, place].map(_inert_text, na_action="ignore"))
    return table.rename(columns=_inert_text)


def _inert_text(text: str) -> str:
    text = printable(text).replace("\n", "\\n")
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
