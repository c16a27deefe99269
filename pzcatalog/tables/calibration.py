"""Decide how the numbers in a table's bands are to be understood: their units, errors, dust and codes."""

import re
from dataclasses import replace
from typing import Literal

import numpy as np

from pzcatalog.errors import InputError
from pzcatalog.tables.codes import USUAL_MAGNITUDES, Code, Codes, commonest_if_piled, impossible_piles
from pzcatalog.tables.columns import Recognition, find_column, some_of, typical
from pzcatalog.tables.conventions import plain
from pzcatalog.tables.families import Family, usual_families
from pzcatalog.tables.filters import USUAL_BANDS
from pzcatalog.tables.mapping import Band, Dust, Uncertainty
from pzcatalog.tables.measurements import code_advice, marked, without_codes
from pzcatalog.tables.photometry import Photometry, chosen_family, named
from pzcatalog.tables.presets import fitting_preset, presets
from pzcatalog.tables.units import ZERO_POINTS, FluxUnit, flux_unit, is_magnitude, is_per_wavelength, unit_named_in

_DUST_ROLES: tuple[Literal["extinction", "transmission", "ebv"], ...] = ("extinction", "transmission", "ebv")
_CORRECTED = re.compile(r"dered|(cm|bdf)_mag.*corrected")
_LARGEST_CGS_FLUX = 1e-20  # an AB magnitude of 1.4; in any other unit, far too faint to see
_TEMPLATE_FITTERS_ZERO_POINT = 25.0


def calibrate(file: Recognition, photometry: Photometry, codes: Codes, deredden: bool) -> dict[str, Band]:
    """Return how each band is read."""
    dust = _dust(file, photometry, deredden)
    columns = {band: column for band, column in photometry.bands.items() if band in dust or not dust}
    errors = _errors(file, columns)
    units = _units(file, photometry.family, columns)
    exposures = file.companions.exposures(columns)
    is_coarse = all(unit.zero_point <= _TEMPLATE_FITTERS_ZERO_POINT for unit in units.values())  # so -90 is no noise
    if units and is_coarse and _is_template_fitters(file, photometry.family):
        usual = Codes(unobserved=(Code("<", -90.0),))
    else:
        usual = Codes() if units else Codes.parse(file.preset.undetected, file.preset.unobserved)
    bands = {}
    for name, column in columns.items():
        error = _in_unit_of_band(file, errors[name], units.get(name)) if name in errors else None
        band = Band(column, units.get(name), error, exposures.get(name), dust.get(name), usual)
        bands[name] = replace(_with_piles(file, band, codes), is_optional=name in photometry.optional)
    return bands


def _is_template_fitters(file: Recognition, family: Family) -> bool:
    """Return whether the columns are named as for EAZY and LePhare: f_x, or F12 beside E12."""
    if family.template == "{}":
        return all(re.fullmatch(r"f\d+", band) and find_column(file.table, f"e{band[1:]}") for band in family.columns)
    is_chosen_as_usual = "flux" in file.chosen and family.columns.keys() <= set(USUAL_BANDS)
    return family.template.startswith("f_") and not is_chosen_as_usual


def _units(file: Recognition, family: Family, columns: dict[str, str]) -> dict[str, FluxUnit]:
    """Return the unit of each band that holds fluxes: the user's, or else the file's, the preset's, or a guess."""
    if "mag" in file.chosen:
        return {}
    if chosen := _chosen_unit(file):
        return dict.fromkeys(columns, chosen)
    stated = {band: file.table.unit_of(column) for band, column in columns.items()}
    known = {band: unit for band, text in stated.items() if (unit := flux_unit(text))}
    if family.kind == "mag" and not _is_template_fitters(file, family):
        known = {band: unit for band, unit in known.items() if not re.search("mag|dered", plain(columns[band]))}
        if family.template != "{}" or not known:
            return known
    unknown = [band for band in columns if band not in known and not is_magnitude(stated[band])]
    for band in unknown:
        if is_per_wavelength(stated[band]):
            raise InputError(
                f"{file.table.path}: {columns[band]} is a flux per wavelength ({stated[band]}), which has no AB "
                "magnitude without its filter's curve. Convert the table to a flux per frequency, such as uJy."
            )
    if not unknown:
        return known
    if len(shared := set(known.values())) == 1:
        return dict.fromkeys(unknown, shared.pop()) | known
    if known:
        raise InputError(
            f"{file.table.path} gives its fluxes several units, and {columns[unknown[0]]} none that is known. "
            f"State that one too, or leave {unknown[0]} out of --bands."
        )
    return dict.fromkeys(unknown, _assumed_unit(file, family, [columns[band] for band in unknown]))


def _chosen_unit(file: Recognition) -> FluxUnit | None:
    if {"unit", "zero_point"} <= file.chosen.keys():
        raise InputError(f"{file.flag} has both a unit and a zero_point. Give one of them.")
    if "unit" in file.chosen:
        if unit := flux_unit(file.chosen["unit"]):
            return unit
        raise InputError(f"{file.flag}: unit={file.chosen['unit']} is not one of {', '.join(ZERO_POINTS)}.")
    if (given := file.chosen.get("zero_point")) is None:
        return None
    if not re.fullmatch(r"[+-]?\d{1,2}(\.\d*)?", given):
        raise InputError(f"{file.flag}: zero_point={given} is no magnitude. Give that of a flux of 1, such as 25.")
    return FluxUnit.at(float(given))


def _assumed_unit(file: Recognition, family: Family, columns: list[str]) -> FluxUnit:
    if unit := unit_named_in(columns[0]):
        return unit
    if file.preset.unit:
        return FluxUnit.named(file.preset.unit)
    sizes = np.abs(np.concatenate(list(file.numbers(columns).values())))
    basis, role = "the names", "unit"
    if typical(sizes[(sizes > 0) & (sizes < 90)]) < _LARGEST_CGS_FLUX:
        unit, basis = FluxUnit.named("cgs"), "the values"
    elif _is_template_fitters(file, family):
        unit, role = FluxUnit.at(_TEMPLATE_FITTERS_ZERO_POINT), "zero_point"
    elif (likely := fitting_preset(file.table.names)) and likely.unit:
        unit = FluxUnit.named(likely.unit)
    else:  # Rubin and HSC write the band first and use nJy; SDSS and the Legacy Surveys write it last
        unit = FluxUnit.named("nJy" if family.template.startswith("{}") or "lsst" in family.template else "nanomaggies")
    file.say(f"gives no flux unit; {basis} suggest {unit.name} (change with {file.flag} {role}=...)")
    return unit


def _errors(file: Recognition, bands: dict[str, str]) -> dict[str, Uncertainty]:
    given = [role for role in ("err", "ivar") if role in file.chosen and not file.is_declined(role)]
    if len(given) > 1:
        raise InputError(f"{file.flag} has both err and ivar. Give one of them.")
    if given:
        columns, is_inverse = _by_band(file, chosen_family(file, given[0], list(bands)), bands), given == ["ivar"]
    elif file.is_declined("err") or file.is_declined("ivar"):
        return {}
    else:
        columns, is_inverse = file.companions.errors(bands)
    numbers = file.numbers([*bands.values(), *columns.values()])
    if not given and any(len(np.unique(numbers[column][numbers[column] < 0])) > 10 for column in columns.values()):
        return {}  # a signed quantity, such as an ellipticity e_r
    empty = [band for band, column in columns.items() if not (numbers[column] > 0).any()]
    # Errors that are never positive beside real measurements only fill a column. An inverse variance of 0 is meant.
    unfilled = [band for band in empty if len(np.unique(numbers[bands[band]])) > 3]
    if unfilled and (not is_inverse or len(empty) == len(columns)):
        listed = some_of(columns[band] for band in unfilled)
        file.say(f"has no positive value in the first rows of {listed}, which is not used")
        columns = {band: column for band, column in columns.items() if band not in unfilled}
    return {band: Uncertainty(column, is_inverse) for band, column in columns.items()}


def _by_band(file: Recognition, family: Family, bands: dict[str, str]) -> dict[str, str]:
    columns = named(file, family, list(bands))
    return {band: columns[band] for band in bands if band in columns}


def _in_unit_of_band(file: Recognition, error: Uncertainty, unit: FluxUnit | None) -> Uncertainty:
    if error.is_inverse_variance:
        return error
    stated = file.table.unit_of(error.column)
    if unit:
        own = None if {"unit", "zero_point"} & file.chosen.keys() else flux_unit(stated)
        return error._replace(scale=10 ** (0.4 * (unit.zero_point - own.zero_point))) if own else error
    values = file.numbers([error.column])[error.column]
    positive = values[(values > 0) & (values < 10)]
    for step in (0.1, 0.01, 0.001) if len(positive) > 20 else ():
        if positive.min() < 1.5 * step < positive.max() and np.allclose(positive / step, np.round(positive / step)):
            return error._replace(rounding=step)
    return error._replace(scale=0.001) if stated == "mmag" else error


def _dust(file: Recognition, photometry: Photometry, deredden: bool) -> dict[str, Dust]:
    """Return each band's dust correction, if one is asked for. An optional band that has none is left out."""
    given = [role for role in _DUST_ROLES if role in file.chosen and not file.is_declined(role)]
    if len(given) > 1:
        raise InputError(f"{file.flag} has both {given[0]} and {given[1]}, which would correct for dust twice.")
    is_declined = any(map(file.is_declined, _DUST_ROLES))
    if not given and (not deredden or is_declined or _CORRECTED.search(photometry.family.template)):
        return {}
    bands = photometry.bands
    for role in given or _DUST_ROLES:
        dust = _from_ebv(file, bands) if role == "ebv" else _from_family(file, role, bands)
        if bands.keys() - photometry.optional <= dust.keys():
            if lacking := [band for band in bands if band not in dust]:
                file.say(f"has no dust correction for {some_of(lacking)}, which is left out", is_warning=True)
            return dust
    fix = "Name"
    usable = [name for name, preset in presets().items() if bands.keys() <= preset.dust.keys()]
    if _ebv_column(file) and not file.preset.dust and usable:
        likely = fitting_preset(file.table.names)
        example = f"--{file.name}-preset {likely.name if likely and likely.name in usable else usable[0]}"
        fix = f"Its E(B-V) needs the coefficients of its survey's preset, as in {example}. Or name"
    raise InputError(
        f"{file.table.path} has no extinction for every band. {fix} it with {file.flag} "
        f"extinction=a_{{band}}, or give {file.flag} extinction=none if this table is already corrected."
    )


def _from_family(
    file: Recognition, role: Literal["extinction", "transmission"], bands: dict[str, str]
) -> dict[str, Dust]:
    if role in file.chosen:
        options = [chosen_family(file, role, list(bands))]
    else:
        found, _ = usual_families({name: plain(name) for name in file.table.names}, list(bands))
        options = [family for family in found if family.kind == role]
    if len(options) > 1:
        raise file.ambiguous(f"the {role}", [each.spelled for each in options], f"{role}={options[0].spelled}")
    if not options:
        return {}
    columns = _by_band(file, options[0], bands)
    levels = [typical(values) for values in file.numbers(list(columns.values())).values()]
    # Dust dims blue light most, so a share that gets through rises to the red, and an extinction falls.
    rises = len(levels) > 2 and levels[0] > 0 and levels[-1] <= 1 and bool((np.diff(levels) > 0).all())
    is_in_order = list(columns) == [band for band in USUAL_BANDS if band in columns]
    if role == "extinction" and ("transm" in options[0].template or (rises and is_in_order and levels[-1] > 0.5)):
        file.say(f"holds transmissions in {options[0].spelled}, so fluxes are divided by them", is_warning=True)
        role = "transmission"
    if role == "transmission" and any(level <= 0 or level > 1.001 for level in levels):
        raise InputError(
            f"{file.table.path}: {options[0].spelled} is not between 0 and 1, so it is no transmission. If it is in "
            f"magnitudes, give {file.choice(f'extinction={options[0].spelled}')} instead."
        )
    return {band: Dust(column, role) for band, column in columns.items()}


def _ebv_column(file: Recognition) -> str | None:
    usual = (find_column(file.table, name) for name in (file.preset.roles.get("ebv", "ebv"), "ebv", "e_b_v"))
    return file.chosen_column("ebv") or next(filter(None, usual), None)


def _from_ebv(file: Recognition, bands: dict[str, str]) -> dict[str, Dust]:
    column, coefficients = _ebv_column(file), file.preset.dust
    filters = {band: plain(band).split("_")[0] for band in bands}  # Euclid's g_ext_decam is a g
    known = {band: coefficients[name] for band, name in filters.items() if name in coefficients}
    return {band: Dust(column, "ebv", coefficient) for band, coefficient in known.items()} if column else {}


def _with_piles(file: Recognition, band: Band, codes: Codes) -> Band:
    """Set aside the impossible values that the first rows share, and point out a pile of a possible one."""
    if not codes.guess:
        return band
    values = file.numbers([band.column])[band.column]
    unexplained = without_codes(values, marked(values, band, codes)[0], band, codes)
    if piles := impossible_piles(unexplained, bool(band.unit)):
        file.say(
            f"has many rows whose {band.column} is {' or '.join(map(str, piles))}, which is no measurement. They are "
            f"taken as not observed. {code_advice(file.name, codes, piles)}",
            is_warning=True,
        )
        band = replace(band, piles=tuple(piles))
        unexplained = without_codes(values, marked(values, band, codes)[0], band, codes)
    if band.error and not band.error.rounding:  # an error that is not positive explains its value
        is_void = file.numbers([band.error.column])[band.error.column] <= 0
        if not band.unit and np.isfinite(unexplained[is_void]).any():
            file.say(
                f"has magnitudes whose errors are not positive, and they are taken as not observed. If they are real, "
                f"give {file.choice('err=none')}",
                is_warning=True,
            )
        unexplained = np.where(is_void, np.nan, unexplained)
    if (pile := commonest_if_piled(unexplained)) is not None:
        meaning = "a non-detection" if band.unit and pile <= 0 else "a measurement"
        file.say(
            f"has many rows whose {band.column} is exactly {pile:g}, which is taken as {meaning}. "
            f"{code_advice(file.name, codes, [Code('', pile)])}",
            is_warning=True,
        )
    return replace(band, had_magnitudes=not band.unit and typical(unexplained) > USUAL_MAGNITUDES[0] + 3)
