import json
import shutil

import numpy as np
import pytest
import xxhash
from astropy.coordinates import SkyCoord
from support import DZ, cli, manifest_of, pofz_of, read_dat

import pzcatalog


@pytest.fixture
def copy(built, tmp_path):
    return shutil.copytree(built, tmp_path / "copy")


def keep_only(folder, names):
    for path in (folder / "pofz").iterdir():
        if path.name not in names:
            path.unlink()


def test_ids_are_found_from_their_own_slices_alone(copy):
    wanted = read_dat(copy).iloc[[3, 500]]
    keep_only(copy, set(wanted["file"]))
    found = pzcatalog.open_catalog(copy).select(ids=[*wanted.index, 12345])
    assert list(found.table["id"]) == list(wanted.index)
    np.testing.assert_allclose(found.pofz, pofz_of(wanted), rtol=1e-6)


def test_a_damaged_index_does_not_hide_a_galaxy(copy):
    wanted = read_dat(copy).iloc[[3]]
    path = (copy / "index" / wanted["file"].item()).with_suffix(".npy")
    np.save(path, np.zeros_like(np.load(path)))
    assert f"{path.name} is damaged" in cli("query", copy, "--id", wanted.index[0], code=1)


def test_an_ra_range_across_zero_touches_only_its_slices(copy, tables):
    keep_only(copy, {f"pofz.ra{name}.dat" for name in ("23h7", "23h8", "23h9", "00h0", "00h1")})
    found = pzcatalog.open_catalog(copy).select(ra_range=(356, 3))
    assert sorted(found.table["id"]) == list(tables.photometry.query("ra >= 356 or ra < 3")["id"])


@pytest.mark.parametrize("cone", [(0.5, 10, 12), (200, 55, 20), (100, 80, 35), (30, -20, 100), (10, 10, 0)])
def test_a_cone_holds_what_astropy_puts_in_it(cone, built, tables):
    separation = SkyCoord(tables.photometry["ra"], tables.photometry["dec"], unit="deg").separation(
        SkyCoord(*cone[:2], unit="deg")
    )
    assert sorted(pzcatalog.open_catalog(built).select(cone=cone).table["id"]) == list(
        tables.photometry["id"][separation.deg <= cone[2]]
    )


def test_quantiles_probabilities_draws_and_nz_agree_with_each_other(built):
    galaxies = pzcatalog.open_catalog(built).select()
    low, median, high = galaxies.quantiles([0.16, 0.5, 0.84]).T
    np.testing.assert_allclose(median, galaxies.table["z_phot"], atol=2e-4)
    np.testing.assert_allclose((high - low) / 2, galaxies.table["z_err"], atol=2e-4)
    assert galaxies[7].probability(low[7], high[7]) == pytest.approx(0.68)
    draws = galaxies.draw(800, seed=1)
    np.testing.assert_allclose(((draws > 0.2) & (draws < 0.4)).mean(axis=1), galaxies.probability(0.2, 0.4), atol=0.1)
    assert galaxies.nz() @ galaxies.grid * DZ == pytest.approx(draws.mean(), abs=0.001)


def test_the_dask_frame_is_lazy_and_whole(copy, tables):
    frame = pzcatalog.open_catalog(copy).to_dask()
    table = frame.compute(scheduler="sync")
    assert sorted(table["id"]) == list(tables.photometry["id"])
    assert np.stack(table["pofz"]).shape == (900, 100)
    keep_only(copy, ())
    lazy = pzcatalog.open_catalog(copy).to_dask()
    with pytest.raises(pzcatalog.BuildError, match="missing"):
        lazy.compute(scheduler="sync")


def test_float_ids_are_refused(built):
    with pytest.raises(pzcatalog.InputError, match="floats"):
        pzcatalog.open_catalog(built).select(ids=[1.2e18])


def test_a_later_format_asks_for_an_upgrade(copy):
    (copy / "manifest.json").write_text(json.dumps(manifest_of(copy) | {"format_version": 99}))
    assert "Upgrade pzcatalog" in cli("verify", copy, code=2)


def with_cell(line, place, value):
    return " ".join([*line.split()[:place], value, *line.split()[place + 1 :]]) + "\n"


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        (lambda rows: rows[1:], "rows where the manifest has"),
        (lambda rows: rows[::-1], "not in order"),
        (lambda rows: [with_cell(rows[0], 1, "0.5"), *rows[1:]], "RA outside"),
        (lambda rows: [with_cell(rows[0], 100, "1.0000"), *rows[1:]], "not normalised"),
        (lambda rows: [with_cell(rows[0], 100, "oops"), *rows[1:]], "cannot be read"),
    ],
)
def test_verify_finds_wrong_contents_even_under_a_matching_checksum(change, problem, copy):
    path = max((copy / "pofz").iterdir(), key=lambda each: each.stat().st_size)
    lines, manifest = path.read_text().splitlines(keepends=True), manifest_of(copy)
    path.write_text("".join(lines[:4] + change(lines[4:])))
    manifest["files"][f"pofz/{path.name}"]["xxh3_128"] = xxhash.xxh3_128_hexdigest(path.read_bytes())
    (copy / "manifest.json").write_text(json.dumps(manifest))
    (found,) = pzcatalog.verify(copy)
    assert path.name in found
    assert problem in found


def test_verify_finds_missing_changed_and_stray_files(copy):
    (copy / "pofz/pofz.ra01h0.dat").rename(copy / "pofz/stray.dat")
    (copy / "nz.ecsv").write_text("changed")
    printed = cli("verify", copy, code=1)
    assert all(
        part in printed
        for part in ("pofz.ra01h0.dat: is missing", "stray.dat: does not belong", "nz.ecsv: its checksum", "Move away")
    )


def test_verify_parses_sound_slices_only_when_asked(built, monkeypatch):
    parsed = []
    monkeypatch.setattr("pzcatalog.catalog.verification.slice_problems", lambda *given: parsed.append(given) or [])
    assert (pzcatalog.verify(built), len(parsed)) == ([], 0)
    cli("verify", built, "--full")
    assert len(parsed) == 240


def test_a_build_writes_no_slice_whose_rows_are_wrong(build, tmp_path, monkeypatch):
    from pzcatalog.estimators.weights import WeightsEstimator

    def doubled(self, queries, predict=WeightsEstimator.predict):
        (estimates := predict(self, queries)).pofz[-1] *= 2
        return estimates

    monkeypatch.setattr(WeightsEstimator, "predict", doubled)
    with pytest.raises(pzcatalog.BuildError, match="not normalised"):
        build(tmp_path / "out")
