"""Decide which column of a table plays which role."""

import difflib
from collections.abc import Sequence

import numpy as np

from pzcatalog.errors import InputError
from pzcatalog.tables import conventions
from pzcatalog.tables.codes import Codes
from pzcatalog.tables.companions import Companions
from pzcatalog.tables.conventions import BANDS_BY_COUNT, ROLE_NAMES, Family, plain
from pzcatalog.tables.formats.base import TableFile
from pzcatalog.tables.mapping import Band, Dust, Mapping, Note, Uncertainty
from pzcatalog.tables.missing import MISSING_CODES
from pzcatalog.tables.options import TableOptions
from pzcatalog.tables.units import ZERO_POINTS, FluxUnit
from pzcatalog.tables.values import as_numbers

_FAMILY_ROLES = ("mag", "flux", "extinction", "unit", "err", "ivar", "weight")
_LARGEST_TYPICAL_REDSHIFT = 8  # and no galaxy survey's typical magnitude is this bright


def find_column(table: TableFile, wanted: str) -> str | None:
    """Return the one column with this name, in any letter case if need be."""
    if wanted in table.names:
        return wanted
    found = [name for name in table.names if plain(name) == plain(wanted)]
    return found[0] if len(found) == 1 else None


def require_column(table: TableFile, wanted: str, named_by: str, fix: str = "") -> str:
    """Return a column that the user named, or list what there is."""
    if found := find_column(table, wanted):
        return found
    close = difflib.get_close_matches(wanted, table.names, 1)
    hint = f"Did you mean {close[0]}? " if close else fix
    raise InputError(f"{table.path} has no column {wanted!r}, which {named_by} needs. {hint}{listing(table)}")


def listing(table: TableFile) -> str:
    """Say which columns a table has."""
    return f"Its columns are: {', '.join(table.names[:40])}{', ...' if len(table.names) > 40 else '.'}"


class Recognizer:
    """Applies the conventions and a user's choices to one table. `flag` is how users make choices."""

    def __init__(self, table: TableFile, options: TableOptions, bands: Sequence[str]) -> None:
        self.table, self.wanted_bands, self.flag = table, tuple(bands), f"--{options.name}-columns"
        self.options, chosen = options, options.columns
        self.chosen = {role.lower() if role.lower() in (*ROLE_NAMES, *_FAMILY_ROLES) else role: column
                       for role, column in chosen.items()}  # fmt: skip
        self.notes: list[str] = []
        # A column called z is told from the band of that name by its values.
        self._z_redshifts, self._z_magnitudes = self._sort_z_columns()

    def mapping(self, roles: Sequence[str]) -> Mapping:
        """Map the bands, and whichever of these roles the table has."""
        if not self.table.has_header:
            self._assume_probwts()
        if find_column(self.table, self.chosen.get("redshift", "")) in self._z_magnitudes:
            raise InputError(
                f"{self.table.path}: {self.chosen['redshift']} holds the magnitudes of the z band, not redshifts. "
                f"Name another column with {self.flag} redshift=COLUMN."
            )
        taken = {find_column(self.table, self.chosen[role]) for role in ROLE_NAMES if role in self.chosen}
        names = [name for name in self.table.names if name not in taken and name not in self._z_redshifts]
        families, rivals = conventions.find_families(names, self.wanted_bands)
        family = self._photometry(families)
        bands = self._named(family) | self._single_bands(family)
        for first, second in rivals:
            if first in bands.values() and not self._single_bands(family):
                raise self._ambiguous("one band", [first, second], f"BAND={first}")
        bands = self._in_order(bands)
        free = [name for name in self.table.names if name not in bands.values() and name not in self._z_magnitudes]
        found = {role: column for role in roles if (column := self._role(role, free))}
        if found.get("redshift") in bands.values():
            raise InputError(f"{self.table.path}: {found['redshift']} cannot be a band and the redshift. Use --bands.")
        unit = self._flux_unit(family, next(iter(bands.values()))) if family.kind == "flux" else None
        wants_extinction = "extinction" in self.chosen or (self.options.deredden and "dered" not in family.template)
        extinction = self._extinction(families, bands) if wants_extinction else {}
        companions = Companions(self.table.names)
        errors, inverse = companions.errors(bands)
        for role in {"err", "ivar"} & self.chosen.keys():
            errors = {} if self.chosen[role].lower() == "none" else self._named(self._chosen_family(role))
            inverse = role == "ivar"
        stated = self.table.sample(list(errors.values())) if errors else {}
        if not any((as_numbers(column).values > 0).any() for column in stated.values()):
            errors = {}
        photometry = {
            band: Band(
                column,
                FluxUnit.named(unit) if unit else None,
                Uncertainty(errors[band], inverse) if band in errors else None,
                dust=Dust(extinction[band], "extinction") if extinction else None,
            )
            for band, column in bands.items()
        }
        return Mapping(
            found,
            photometry,
            Codes.parse(self.options.undetected, self.options.unobserved),
            self._role("weight", []) if "weight" in self.chosen else None,
            tuple(require_column(self.table, name, "--features") for name in self.options.features),
            notes=tuple(map(Note, self.notes)),
        )

    def _chosen_column(self, role: str, column: str) -> str:
        return require_column(self.table, column, f"the choice {role}={column}")

    def _sort_z_columns(self) -> tuple[list[str], list[str]]:
        called_z = [name for name in self.table.names if plain(name) == "z"]
        others = [name for name in self.table.names if plain(name) in ("g", "r", "i")][:1]
        sample = self.table.sample(called_z + others) if called_z else {}
        typical = {name: _median(as_numbers(values).values) for name, values in sample.items()}
        # Beside bands that are small numbers too, as fluxes can be, a small z is no evidence.
        bands_are_small = any(abs(typical.get(name, np.nan)) < _LARGEST_TYPICAL_REDSHIFT for name in others)
        small = [name for name in called_z if abs(typical[name]) < _LARGEST_TYPICAL_REDSHIFT]
        large = [name for name in called_z if abs(typical[name]) >= _LARGEST_TYPICAL_REDSHIFT]
        return [] if bands_are_small else small, large

    def _assume_probwts(self) -> None:
        """Read a table with no header as `z anything weight x1 ...`, if it can be one."""
        if self.chosen.keys() - {*ROLE_NAMES, "unit"}:
            return
        names = self.table.names
        first = as_numbers(self.table.sample(names[:1])[names[0]]).values
        counts_rows = len(first) > 2 and (first % 1 == 0).all() and len(np.unique(first)) == len(first)
        if len(names) < 4 or counts_rows or not _median(first) < _LARGEST_TYPICAL_REDSHIFT:
            raise InputError(
                f"{self.table.path} has no header, and is not a probwts table (z, anything, weight, magnitudes). "
                f"Add a header, or name columns by place: {self.flag} id=col1,ra=col2,dec=col3,u=col4,g=col5,..."
            )
        bands = self._band_names(len(names) - 3, "the probwts table")
        self.chosen = {"redshift": names[0], **dict(zip(bands, names[3:], strict=True)), **self.chosen}
        self.notes.append("has no header, and is read as a probwts table: z, anything, weight, magnitudes")

    def _photometry(self, families: list[Family]) -> Family:
        named_singly = self.chosen.keys() - {*ROLE_NAMES, *_FAMILY_ROLES}
        for kind in ("mag", "flux"):
            if kind in self.chosen:
                return self._chosen_family(kind)
        options = sorted((f for f in families if f.kind != "extinction"), key=lambda f: f.merit, reverse=True)
        best = [family for family in options if family.merit == options[0].merit]
        if named_singly and (len(best) != 1 or named_singly >= set(self.wanted_bands or self._named(best[0]))):
            return Family("flux" if "unit" in self.chosen else "mag", "", {})
        if not options:
            raise InputError(
                f"{self.table.path} has no magnitudes or fluxes that are recognised. Name them, as in "
                f"{self.flag} mag=my_{{band}} or {self.flag} u=COLUMN,g=COLUMN. {listing(self.table)}"
            )
        if len(best) > 1:
            spelled = [_spelled(family) for family in best]
            raise self._ambiguous("the photometry", spelled, f"{best[0].kind}={spelled[0]}")
        if others := [_spelled(family) for family in options[1:] if len(family.columns) >= len(best[0].columns)]:
            self.notes.append(f"also has {', '.join(others[:3])}; choose with {self.flag} mag=... or flux=...")
        return best[0]._replace(kind="flux") if "unit" in self.chosen else best[0]

    def _chosen_family(self, kind: str) -> Family:
        """Read a choice such as dered_{band}, dered_* or the vector column MAG."""
        given = self.chosen[kind]
        template = given.replace("*", "{band}")
        columns = {}
        if "{band}" in template:
            for band in self.wanted_bands or conventions.KNOWN_BANDS:
                if column := find_column(self.table, template.replace("{band}", band)):
                    columns[plain(band)] = column
        for numbered in (template.replace("{band}", "{}"), template + "[{}]", template + "_{}"):
            if not columns and "{}" in numbered:
                places = (str(place) for place in range(100))
                columns = {p: c for p in places if (c := find_column(self.table, numbered.replace("{}", p)))}
        if not columns and "{band}" not in template:
            columns = {b: c for b in self.wanted_bands or conventions.KNOWN_BANDS
                       if (c := find_column(self.table, f"{template}_{b}"))}  # fmt: skip
        if not columns:
            raise InputError(f"{self.table.path} has no columns like {given!r} ({self.flag}). {listing(self.table)}")
        return Family(kind, given.lower().replace("{band}", "{}"), columns)

    def _named(self, family: Family) -> dict[str, str]:
        if not family.columns or not family.is_numbered:
            spelling = {plain(band): band for band in self.wanted_bands}
            return {spelling.get(band, band): column for band, column in family.columns.items()}
        names = self._band_names(len(family.columns), _spelled(family))
        return dict(zip(names, family.columns.values(), strict=True))

    def _band_names(self, count: int, what: str) -> tuple[str, ...]:
        if len(self.wanted_bands) == count:
            return self.wanted_bands
        names = BANDS_BY_COUNT.get(count) or tuple(f"b{place}" for place in range(1, count + 1))
        self.notes.append(f"does not name the bands of {what}; they are taken as {','.join(names)} (see --bands)")
        return names

    def _single_bands(self, family: Family) -> dict[str, str]:
        singles = {band: column for band, column in self.chosen.items() if band not in (*ROLE_NAMES, *_FAMILY_ROLES)}
        for band in singles:
            if family.columns and band not in (*conventions.KNOWN_BANDS, *self.wanted_bands, *self._named(family)):
                roles = ", ".join((*ROLE_NAMES, *_FAMILY_ROLES))
                raise InputError(f"{self.flag}: {band} is neither a role ({roles}) nor one of --bands.")
        return {band: self._chosen_column(band, column) for band, column in singles.items()}

    def _in_order(self, bands: dict[str, str]) -> dict[str, str]:
        if missing := [band for band in self.wanted_bands if band not in bands]:
            raise InputError(
                f"{self.table.path} has no column for band {', '.join(missing)}. Name it with "
                f"{self.flag} {missing[0]}=COLUMN, or leave it out of --bands. {listing(self.table)}"
            )
        known = conventions.KNOWN_BANDS
        order = self.wanted_bands or (sorted(bands, key=known.index) if set(bands) <= set(known) else bands)
        return {band: bands[band] for band in order}

    def _role(self, role: str, free: list[str]) -> str | None:
        if role in self.chosen:
            wanted = self.chosen[role]
            return None if wanted.lower() == "none" else self._chosen_column(role, wanted)
        found = conventions.candidates(role, free)
        if len(found) > 1:
            raise self._ambiguous(f"the {role}", found, f"{role}={found[0]}")
        return found[0] if found else None

    def _flux_unit(self, family: Family, column: str) -> str:
        if "unit" in self.chosen:
            if unit := conventions.flux_unit(self.chosen["unit"]):
                return unit
            raise InputError(f"{self.flag}: unit={self.chosen['unit']} is not one of {', '.join(ZERO_POINTS)}.")
        if unit := conventions.flux_unit(self.table.units.get(column, "")) or conventions.flux_unit(column):
            return unit
        # Rubin and HSC write the band first and use nJy; SDSS and the Legacy Surveys write it last.
        unit = "nJy" if family.template.startswith("{}") or "lsst" in family.template else "nanomaggies"
        self.notes.append(f"gives no flux unit; {unit} is assumed from the names (change with {self.flag} unit=...)")
        return unit

    def _extinction(self, families: list[Family], bands: dict[str, str]) -> dict[str, str]:
        if self.chosen.get("extinction", "").lower() == "none":
            return {}
        options = [family for family in families if family.kind == "extinction"]
        options = [self._chosen_family("extinction")] if "extinction" in self.chosen else options
        if len(options) > 1:
            raise self._ambiguous("the extinction", list(map(_spelled, options)), f"extinction={_spelled(options[0])}")
        columns = self._named(options[0]) if options else {}
        if not bands.keys() <= columns.keys():
            raise InputError(
                f"{self.table.path} has no extinction for every band. Name it with {self.flag} extinction=a_{{band}}, "
                f"or give {self.flag} extinction=none if this table is already corrected."
            )
        return {band: columns[band] for band in bands}

    def _ambiguous(self, what: str, options: list[str], example: str) -> InputError:
        return InputError(
            f"{self.table.path}: {' and '.join(options)} could each be {what}. Choose with {self.flag} '{example}'."
        )


def _median(values: np.ndarray) -> float:
    usable = values[np.isfinite(values) & ~np.isin(values, MISSING_CODES)]
    return float(np.median(usable)) if len(usable) else np.nan


def _spelled(family: Family) -> str:
    """Return a family as a user would name it."""
    column = next(iter(family.columns.values()))
    return column.partition("[")[0] if column.endswith("]") else family.template.replace("{}", "{band}")
