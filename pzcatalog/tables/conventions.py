"""The names that surveys give their columns."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

# Each role's names, best first. Names within one string are equally good.
ROLE_NAMES = {
    "id": (
        "objid objectid photoid sourceid coaddobjectid coaddobjectsid galaxyid galid lsid",
        "id",
        "targetid bestobjid cataid",
        "specobjid name objname number",
    ),
    "ra": ("ra", "raj2000 ra2000 raicrs radeg radegrees alphaj2000 coordra rightascension ramean objra"),
    "dec": (
        "dec",
        "decj2000 dej2000 dec2000 deicrs decicrs decdeg dedeg decdegrees deltaj2000 coorddec declination decl de "
        "decmean objdec",
    ),
    "redshift": (
        "redshift specz zspec zsp spectroscopicredshift specredshift redshiftspec",
        "trueredshift redshifttrue ztrue truez zbest zhelio",
        "z",
    ),
    "survey": ("survey surveyname",),
    "object": ("object uniqueid",),
    "photoz": ("photoz zphot photz",),
}
KNOWN_BANDS = ("fuv", "nuv", "u", "b", "g", "v", "r", "i", "z", "y", "j", "h", "k", "ks", "w1", "w2", "w3", "w4")
BANDS_BY_COUNT = {5: tuple("ugriz"), 6: tuple("ugrizy")}

_NOT_A_MEASUREMENT = re.compile(r"err|ivar|sig|unc|flag|lim|abs|snr|depth|corr(?!ected)|^[ed]_|_e$|^d(mag|flux)")
_EXTINCTION = re.compile(r"extinction|^(a|ext)_?\{\}$")
_NUMBERED = re.compile(r"(.*?(?:mags?|magnitudes?|flux|fluxes|dered|extinction)_?|[xmb]|band_?)(\d{1,2})")
_NARROW = re.compile(r"((?:mag|flux)_)?([a-z]{1,3}\d{3,4}[a-z]?|\d{3,4}|[a-z]+\d+)(_(?:mag|flux))?")
_UNIT_NAMES = {
    "nanomaggies": r"nanomagg|nmgy",
    "maggies": r"^(maggies|maggy|mgy)$",
    "nJy": r"njy|nanojansky",
    "uJy": r"ujy|µjy|microjansky",
    "mJy": r"mjy|millijansky",
    "Jy": r"^(jy|jansky)$",
}


class Family(NamedTuple):
    """One kind of measurement in several bands. Bands named by digits alone are only numbered."""

    kind: str  # "mag", "flux" or "extinction"
    template: str  # in plain form, with {} for the band
    columns: dict[str, str]  # by band, from blue to red

    @property
    def is_numbered(self) -> bool:
        """Whether the bands have places, as in a vector column, rather than names."""
        return all(band.isdigit() and len(band) < 3 for band in self.columns)

    @property
    def merit(self) -> tuple[bool, int, int]:
        """Magnitudes beat fluxes, then more bands win, then the measurement that gives better colours."""
        word = re.sub(r"\{\}|_|lsst|sdss|magnitudes?|mags?|flux(es)?", "", self.template)
        quality = {"": 0, "dered": 0, "x": 0, "model": -1, "gaap1p0": -1, "cmodel": -2, "auto": -2}.get(word, -3)
        return self.kind == "mag", len(self.columns), quality


def plain(name: str) -> str:
    """Return a name in lower case, without a bracketed unit, with underscores between its words."""
    name = re.sub(r"\s*(\([^)]*\)|\[[^\]\d]*\])$", "", name.strip()) or name
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def candidates(role: str, names: Sequence[str]) -> list[str]:
    """Return the columns that are equally best for a role."""
    for tier in ROLE_NAMES[role]:
        if found := [name for name in names if plain(name).replace("_", "") in tier.split()]:
            return found
    return []


def flux_unit(text: str) -> str | None:
    """Return the flux unit that some text names."""
    return next((unit for unit, pattern in _UNIT_NAMES.items() if re.search(pattern, text.lower())), None)


def find_families(names: Sequence[str], bands: Sequence[str] = ()) -> tuple[list[Family], list[tuple[str, str]]]:
    """Group columns into families. Also return the pairs of columns that claim the same place."""
    known = [plain(band) for band in bands] or list(KNOWN_BANDS)
    plains = {plain(name) for name in names}
    # Bare x and y are pixels, and l and b galactic coordinates.
    impostors = set() if bands else {band for band, partner in (("y", "x"), ("b", "l")) if partner in plains}
    grouped: dict[str, dict[str, str]] = defaultdict(dict)
    rivals = []
    for name in names:
        for template, band in _readings(plain(name), known, narrow=not bands):
            if _kind(template) and not (template == "{}" and band in impostors):
                if band in grouped[template]:
                    rivals.append((grouped[template][band], name))
                grouped[template].setdefault(band, name)

    def place(band: str) -> tuple[int, int]:
        return (known.index(band), 0) if band in known else (len(known), int(re.sub(r"\D", "", band)))

    families = [
        Family(_kind(template) or "", template, {band: columns[band] for band in sorted(columns, key=place)})
        for template, columns in grouped.items()
        if len(columns) >= min(2, len(known))
    ]
    return families, rivals


def _readings(name: str, known: Sequence[str], narrow: bool) -> set[tuple[str, str]]:
    """Return each way to read a name as a template and a band."""
    readings = set()
    words = name.split("_")
    for band in known:
        readings |= {("_".join([*words[:i], "{}", *words[i + 1 :]]), band) for i, w in enumerate(words) if w == band}
        if name.startswith(band) and not re.match(r"$|_", name[len(band) :]):
            readings.add(("{}" + name[len(band) :], band))
        if name.endswith(band) and re.search(r"(mag|flux|dered|extinction|_)$|^$", name[: -len(band)]):
            readings.add((name[: -len(band)] + "{}", band))
    if readings and any(name == band or band in words for _, band in readings):
        return readings
    if numbered := _NUMBERED.fullmatch(name):
        readings.add((numbered[1] + "{}", numbered[2]))
    elif narrow and (match := _NARROW.fullmatch(name)) and (match[1] or match[3] or name.startswith("nb")):
        readings.add(((match[1] or "") + "{}" + (match[3] or ""), match[2]))
    return readings


def _kind(template: str) -> str | None:
    if _NOT_A_MEASUREMENT.search(template):
        return None
    if _EXTINCTION.search(template):
        return "extinction"
    if "flux" in template:
        return "flux"
    return "mag" if re.search(r"mag|dered|^([xmb]|m_|band_?)?\{\}$", template) else None
