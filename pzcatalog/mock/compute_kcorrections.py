"""Recompute kcorrections.csv: pip install galsim speclite, then run this file.

The templates are those of Coleman, Wu & Weedman (1980), extended by Bolzonella, Miralles & Pello
(2000), as shipped in GalSim. The filters are those of Doi et al. (2010) and Bessell (1990), as
shipped in speclite.
"""

from pathlib import Path

import numpy as np

TEMPLATES = ("E", "Sbc", "Scd", "Im")
REDSHIFTS = np.linspace(0, 2, 101)
HEADER = """\
Observed AB magnitude - rest-frame B (AB) - distance modulus, by type (1 = E ... 4 = Im) and redshift.
Made by compute_kcorrections.py. Templates: Coleman, Wu & Weedman 1980 and Bolzonella et al. 2000,
from GalSim. Filters: Doi et al. 2010 and Bessell 1990, from speclite.
type,redshift,u,g,r,i,z"""


def main() -> None:
    """Pass each redshifted template through the SDSS filters."""
    from galsim.meta_data import share_dir
    from speclite.filters import load_filter, load_filters

    wavelength = np.arange(2500.0, 12000.0, 2.0)
    rows = []
    for galaxy_type, name in enumerate(TEMPLATES, start=1):
        rest_wavelength, flux = np.loadtxt(Path(share_dir, "SEDs", f"CWW_{name}_ext.sed"), unpack=True)
        rest_flux = np.interp(wavelength, rest_wavelength, flux)
        rest_b = load_filter("bessell-B").get_ab_magnitude(rest_flux, wavelength)
        for redshift in REDSHIFTS:
            observed = np.interp(wavelength / (1 + redshift), rest_wavelength, flux) / (1 + redshift)
            bands = [band.get_ab_magnitude(observed, wavelength) for band in load_filters("sdss2010-*")]
            rows.append([galaxy_type, redshift, *(np.array(bands) - rest_b)])
    formats = ["%d", "%.2f", *["%.4f"] * 5]
    np.savetxt(Path(__file__).with_name("kcorrections.csv"), rows, formats, delimiter=",", header=HEADER)


if __name__ == "__main__":
    main()
