import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import GRID

import pzcatalog
from pzcatalog.catalog.formats import quantiles
from pzcatalog.redshift.grid import Grid


@settings(max_examples=60)
@given(st.sampled_from([2, 3, 100, 301, 10_000]), st.floats(0, 1), st.integers(1, 40), st.integers(0, 999))
def test_any_pofz_comes_back_normalised_and_close_to_its_cumulative(size, filled, sharpness, seed):
    rng, grid = np.random.default_rng(seed), Grid(0, 3, size)
    mass = rng.random((8, size)) ** sharpness * (rng.random((8, size)) < filled**3)
    mass[0], mass[1], mass[2] = 0, np.arange(size) == 0, np.arange(size) == size - 1
    mass /= np.maximum(mass.sum(axis=1, keepdims=True), 1e-300)
    found = quantiles.decode(quantiles.encode((mass / grid.dz).astype(np.float32), grid), grid) * grid.dz
    assert found.min() >= 0
    np.testing.assert_allclose(found.sum(axis=1), mass.sum(axis=1), atol=1e-5)
    np.testing.assert_allclose(found[:3], mass[:3], atol=1e-5)
    rounding = mass.max() / 2 / quantiles.steps_a_cell(grid)
    assert np.abs((found - mass).cumsum(axis=1, dtype=float)).max() <= np.diff(quantiles.LEVELS).max() + rounding


def test_damaged_quantiles_are_refused():
    with pytest.raises(ValueError, match="off the grid"):
        quantiles.decode(np.full((1, 64), 255, np.uint8), Grid())


def test_the_documented_recipe_gives_the_quantiles(build, tmp_path):
    build(tmp_path / "out", format="quantiles,parquet")
    stored = np.frombuffer(b"".join(pd.read_parquet(tmp_path / "out/quantiles")["quantiles"]), np.uint8)
    low, high = stored.reshape(-1, 2, 32).astype(int).transpose(1, 0, 2)
    dz = GRID[1] - GRID[0]
    redshifts = GRID[0] - dz / 2 + (low + 256 * high).cumsum(axis=1) * dz / 32
    even = np.arange(32) / 31
    levels = even**3 / (even**3 + (1 - even) ** 3)
    exact = pzcatalog.open_catalog(tmp_path / "out").select().quantiles(levels[:-1])
    np.testing.assert_allclose(redshifts[:, :-1], exact, atol=dz / 63)


@pytest.mark.parametrize("name", ["sdss", pytest.param("dc2", marks=pytest.mark.slow)])
def test_real_galaxies_take_under_90_bytes_and_lose_little(name, beside_data, build, tmp_path):
    sample, score = beside_data("samples.py").SAMPLES[name](), beside_data("score.py").score
    tables = {"training": sample.training, "photometry": sample.photometry.drop(columns="redshift")}
    build(tmp_path / "out", **tables, grid=sample.grid, format="quantiles,parquet")
    exact, compact = (
        pzcatalog.open_catalog(tmp_path / "out", format=each).select() for each in ("parquet", "quantiles")
    )
    truth = sample.photometry.set_index("objid")["redshift"][exact.table["id"]].to_numpy()
    before, after = (score(each.pofz, each.grid, truth) for each in (exact, compact))
    assert after["cde_loss"] < before["cde_loss"] + 0.05
    assert after["mean_z_bias"] == pytest.approx(before["mean_z_bias"], abs=2e-4)
    files = [path for folder in ("quantiles", "index") for path in (tmp_path / "out" / folder).iterdir()]
    assert sum(path.stat().st_size for path in files) / len(exact) < 90
