import io
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import DZ, cli, read_dat, survey

from pzcatalog.settings import Settings, flag, load_settings


def test_help_loads_nothing_heavy():
    script = (
        "import sys, pzcatalog.cli; "
        "print(*{'numpy', 'numba', 'dask', 'pandas', 'pyarrow', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "\n"


def test_every_setting_has_a_flag():
    helps = cli("build", "--help") + cli("release", "--help")
    assert [name for name in Settings.model_fields if not re.search(rf"{flag(name)}\s", helps)] == []


def test_init_writes_every_setting_in_a_form_that_loads(tmp_path):
    cli("init", path := tmp_path / "build.toml")
    assert load_settings(path).training == (str(tmp_path / "training.csv"),)
    assert "exists already" in cli("init", path, code=2)
    path.write_text(re.sub(r"(?m)^# (?!scheduler)(\w+ = )", r"\1", path.read_text()))
    assert load_settings(path).model_fields_set == set(Settings.model_fields) - {"scheduler"}


@pytest.mark.parametrize(("command", "stages"), [("build", {"partition", "chunk"}), ("nz", {"draw", "match"})])
def test_a_finished_stage_gives_the_rows_that_it_read_and_not_an_estimate(command, stages, tables, tmp_path):
    """A text file's length is judged from its first lines, which are here the longest."""
    photometry = survey(2500, 2).drop(columns="redshift").assign(remark=["x" * 100] * 2000 + [""] * 500)
    photometry.to_csv(path := tmp_path / "p.csv", index=False)
    said = cli(command, tables.flags[0], "--photometry", path, "--output", tmp_path / "out", "--log", "plain")
    assert re.search(r"(partition|draw): started, about (?!2,500 )", said)
    assert stages <= set(re.findall(r"(\w+): 2,500 rows in", said))


def test_flags_override_the_file(tmp_path):
    (path := tmp_path / "build.toml").write_text('neighbors = 7\nra-range = "1:2"\n[columns]\nid = "a"\n')
    settings = load_settings(path, neighbors="9", format=["dat,fits", "qp"])
    assert (settings.neighbors, settings.ra_range, settings.columns, settings.format) == (
        9,
        (1, 2),
        {"id": "a"},
        ("dat", "fits", "qp"),
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--photometry", "nowhere.csv"], "nowhere.csv does not exist"),
        (["--photometry", "no_g.csv", "--bands", "u,g,r"], "no_g.csv has no column for band g.*out of --bands"),
        (["--training", "other_bands.csv"], "other_bands.csv has no column for band u, g, r.*--bands i,z"),
        (["--preset", "lsst"], "--preset cannot be 'lsst'. Choose among .*rubin"),
        (["--undetected", "faint"], "--undetected cannot use 'faint'. Give numbers, nan or bounds"),
        (["--undetected", "99", "--unobserved", "99.0"], "99 is given to both"),
        (["--columns", "zero_point=bright"], "zero_point=bright is no magnitude"),
        (["--columns", "err=e_{band}"], "has no columns like 'e_{band}'"),
        (["--features", "size"], "no column 'size', which --features needs"),
        (["--features", "redshift"], "redshift is the redshift. Leave it out of --features"),
        (["--training", "no_redshift.csv"], "no_redshift.csv has no redshift column.*--training-columns redshift="),
        (["--photometry", "empty.parquet"], "empty.parquet has no rows"),
        (["--neighbors", "401"], "400 usable training rows, fewer than the 401"),
        (["--neighbors", "0"], "--neighbors cannot be '0'"),
        (["--neighbors", "1000000"], "--neighbors cannot be"),
        (["--grid", "0:1:100000"], "--grid cannot be .* 10,000 points"),
        (["--grid", "0:3:0.01"], "a count, not a step"),
        (["--columns", "redshift=zspec"], "no column 'zspec', which the choice redshift=zspec needs"),
        (["--grid", "1:0:10"], "--grid cannot be"),
        (["--sample", "nan"], "--sample cannot be"),
        (["--ra-range", "10"], "--ra-range cannot be .*350:10"),
        (["--format", "xlsx"], r"--format cannot be .*'dat'.*\n*$"),
        (["--format", "dr7", "--grid", "0:1:50"], "dr7 format has 100"),
        (["--carry", "nope"], "no column 'nope'"),
        (["--deredden"], "no extinction"),
        (["--reference-band", "k"], "the bands are u, g, r, i, z"),
        (["--model", "."], "holds no model"),
        (["--scheduler", "tcp://127.0.0.1:1", "--workers", "2"], "Leave out --workers"),
        (["typo.toml"], "typo.toml: neighbours is not a setting. Did you mean neighbors"),
        (["broken.toml"], "broken.toml is not valid TOML"),
        (["second.csv"], "glob in quotes"),
        (["--output", "."], "holds something else"),
        (["--output", "typo.toml"], "is a file"),
    ],
)
def test_bad_input_exits_2_with_its_cause_before_any_work(flags, message, tables, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables.training.drop(columns="g").to_csv("no_g.csv", index=False)
    tables.training.rename(columns={"u": "y", "g": "j", "r": "h"}).to_csv("other_bands.csv", index=False)
    tables.training.drop(columns="redshift").to_csv("no_redshift.csv", index=False)
    tables.photometry[:0].to_parquet("empty.parquet")
    (tmp_path / "typo.toml").write_text("neighbours = 5")
    (tmp_path / "broken.toml").write_text("neighbors = ")
    defaults = [default for default in (*tables.flags, "--output=out") if default.partition("=")[0] not in flags]
    assert re.search(message, cli("build", *defaults, *flags, code=2))
    assert not (tmp_path / "out").exists()


def test_a_selection_that_leaves_nothing_says_why(tables, tmp_path):
    printed = cli("build", *tables.flags, "--output", tmp_path / "out", "--photometry-cut", "r < 0", code=2)
    assert "leaves no galaxy of its 900 rows: 900 left out by a cut" in printed


def test_inspect_shows_the_mapping_ranges_missing_values_and_first_rows(tables, tmp_path):
    table = tables.training.rename(columns={"id": "objID", "redshift": "spec_z"}).assign(
        u=[99, -9999, 99, *[21.0] * 397]
    )
    table.to_csv(tmp_path / "t.csv", index=False)
    printed = cli("inspect", tmp_path / "t.csv")
    assert re.search(r"redshift +spec_z", printed)
    assert re.search(r"\nu +u +21.0000 +21.0000 +21.0000 +2 +1\n", printed)
    assert re.search(r"\nu +mag +- +- +99 undetected \(2\), -9999 unobserved \(1\)\n", printed)
    assert str(table["objID"][4]) in printed
    assert "400 would get a p(z)" in printed


def test_query_prints_csv_and_plots(built, tmp_path):
    rows = read_dat(built).iloc[[5, 700]]
    flags = ["--id", ",".join(rows["id"]), "--quantiles", 0.5, "--probability", "0:2", "--draws", 2, "--pofz"]
    found = pd.read_csv(io.StringIO(cli("query", built, *flags)))
    assert list(found["id"]) == list(rows.index)
    assert list(found["probability"]) == [1, 1]
    assert found.shape == (2, 110)
    np.testing.assert_allclose(found["q0.5"], rows["z_phot"], atol=1e-4)
    assert pd.read_csv(io.StringIO(cli("query", built, "--ra-range", "350:10", "--nz")))[
        "nz"
    ].sum() * DZ == pytest.approx(1, abs=1e-4)
    cli("query", built, "--cone", "100,10,15", "--plot", tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert "no galaxy with id 5" in cli("query", built, "--id", 5, code=2)


@pytest.mark.parametrize("command", ["verify", "status", "report", "query", "validate"])
def test_a_folder_that_is_no_catalog_exits_2(command, tmp_path):
    assert str(tmp_path) in cli(command, tmp_path, code=2)


@pytest.mark.parametrize(
    ("flags", "module", "extra"),
    [(["--search", "nndescent"], "pynndescent", "nndescent"), (["--cluster", "slurm"], "dask_jobqueue", "cluster")],
)
def test_a_missing_extra_gives_its_install_command(flags, module, extra, tables, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install ".[{extra}]"' in cli("build", *tables.flags, "--output", tmp_path / "out", *flags, code=2)
