import numpy as np
import pytest
from support import BANDS, differing_files, read_dat

from pzcatalog import InputError

DUST = dict(zip(BANDS, (0.5, 0.38, 0.27, 0.2, 0.15), strict=True))


def dusty(table):
    return table.assign(**{b: table[b] + a for b, a in DUST.items()}, **{f"extinction_{b}": a for b, a in DUST.items()})


def test_a_model_remembers_to_deredden(build, tables, tmp_path):
    photometry = dusty(tables.photometry)
    build(whole := tmp_path / "whole", training=dusty(tables.training), photometry=photometry, deredden=True)
    build(tmp_path / "again", training=None, photometry=photometry, model=whole)
    assert read_dat(tmp_path / "again").equals(read_dat(whole))
    with pytest.raises(InputError, match="extinction=none"):
        build(tmp_path / "plain", training=None, model=whole)
    build(tmp_path / "plain", training=None, model=whole, photometry_columns="extinction=none")
    np.testing.assert_allclose(read_dat(tmp_path / "plain")["z_phot"], read_dat(whole)["z_phot"], atol=2e-3)


def test_a_model_remembers_its_columns_for_a_table_that_has_them(built, build, tables, tmp_path):
    photometry = tables.photometry.assign(
        **{b: 20.0 + tables.photometry[b] % 1 for b in BANDS}, **{f"psfMag_{b}": tables.photometry[b] for b in BANDS}
    )
    build(whole := tmp_path / "whole", photometry=photometry, photometry_columns="mag=psfMag_{band}")
    build(tmp_path / "same", training=None, photometry=photometry, model=whole, photometry_columns="extinction=none")
    build(tmp_path / "other", training=None, model=whole)
    assert read_dat(tmp_path / "same").equals(read_dat(built))
    assert differing_files(tmp_path / "same", tmp_path / "other") == []


def test_a_model_remembers_that_its_training_set_alone_was_corrected(build, tables, tmp_path):
    photometry, choice = dusty(tables.photometry), "extinction=extinction_{band}"
    build(whole := tmp_path / "whole", training=dusty(tables.training), photometry=photometry, training_columns=choice)
    reused = {"training": None, "photometry": photometry, "model": whole}
    build(tmp_path / "reddened", **reused)
    build(tmp_path / "mended", **reused, deredden=True)
    warned = [
        "Dust is corrected in" in (tmp_path / name / "manifest.json").read_text()
        for name in ("whole", "reddened", "mended")
    ]
    assert warned == [True, True, False]
