"""No command removes or replaces a file that it did not write, or one that it reads."""

import csv
import io
import os
import random
import shutil

import pandas as pd
import pytest
from support import cli, differing_files, manifest_of
from typer.testing import CliRunner

import pzcatalog
from pzcatalog import InputError
from pzcatalog.cli import app

NAMES = (
    "notes.txt model/model.json model/layers.bin pofz/pofz.ra00h0.dat pofz/mine.dat pofz/.notes pofz/deep/er.txt "
    "parquet/pofz.ra01h0.parquet index/mine.npy nz.ecsv nz.png means.ecsv weights.parquet summary.npz report.html "
    "manifest.json validation.json validation.png photoz.parquet photoz.json nne.png covariance.ecsv bins/mine.parquet "
    "training.parquet photometry/part-00000.parquet photometry/.a.parquet.tmp mock/training.parquet metrics.prom "
    "releases.json current releases/20000101T000000Z-deadbeef/mine reproduction.json samples.png build.toml plot.png"
)
DAMAGE = {
    "none": lambda folder: None,
    "a broken manifest": lambda folder: (folder / "manifest.json").write_text("{"),
    "no manifest": lambda folder: (folder / "manifest.json").unlink(),
    "no records": lambda folder: [(folder / name).unlink() for name in ("manifest.json", ".pzcatalog-files.json")],
    "no model": lambda folder: shutil.rmtree(folder / "model"),
    "only work": lambda folder: [shutil.rmtree(folder), (folder / ".pzcatalog-work").mkdir(parents=True)],
    "no catalog": lambda folder: [shutil.rmtree(folder), folder.mkdir()],
}


def writing_commands(tables, folder, built):
    into = [*tables.flags, "--output", folder]
    return {
        "build": ["build", *into, "--overwrite", "--format", "dat,parquet", "--window", 0.1],
        "release": ["release", *into],
        "nz": ["nz", *into, "--method", "weights", "--bootstrap", 2],
        "validate": ["validate", *into, "--no-guided", "--folds", 2],
        "validate a catalog": ["validate", folder, "--no-guided", "--folds", 2],
        "photoz": ["photoz", *into, "--columns", "photoz=dec"],
        "mock": ["mock", "--galaxies", 10, "--training-scale", 0.001, "--output", folder],
        "report": ["report", built, "--output", folder / "report.html"],
        "report in place": ["report", folder],
        "query": ["query", built, "--limit", 1, "--plot", folder / "plot.png"],
        "init": ["init", folder / "build.toml"],
        "demo": ["demo", "--output", folder],
        "reproduce": ["reproduce", "--output", folder],
    }


def plant(folder, outside, rng, names):
    """Put files and links of a user's where there is nothing, and return a way to see them all."""
    planted = []
    for name in names:
        path = folder / name
        if os.path.lexists(path) or any(parent.is_file() or parent.is_symlink() for parent in path.parents):
            continue
        path.parent.mkdir(parents=True, exist_ok=True)
        if rng.random() < 0.2:
            path.symlink_to(target := outside / f"{len(planted)}.linked")
            planted.append(target)
        path.write_text(f"{name} is a week of work")
        planted.append(path)
    return lambda: {path: (path.is_symlink(), path.exists() and path.read_text()) for path in planted}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_no_writing_command_changes_a_foreign_file(seed, built, tables, tmp_path):
    rng, codes = random.Random(seed), set()
    for name in writing_commands(tables, tmp_path, built):
        # These two work for many seconds if nothing stops them, so most runs put something in their way.
        count = len(NAMES.split()) if name in ("demo", "reproduce") and seed != 1 else None
        for damage in ("no catalog", rng.choice(list(DAMAGE))):
            (outside := tmp_path / f"{name}-{damage}-{len(list(tmp_path.iterdir()))}").mkdir()
            DAMAGE[damage](folder := shutil.copytree(built, outside / "folder"))
            if damage in ("a broken manifest", "no manifest") and rng.random() < 0.5:
                (folder / "nz.ecsv").unlink()  # so that a user's file can take a name that was ours
            seen = plant(folder, outside, rng, rng.sample(NAMES.split(), count or rng.choice([2, 8, 20])))
            before = seen()
            words = list(map(str, writing_commands(tables, folder, built)[name]))
            result = CliRunner().invoke(app, words, catch_exceptions=False)
            # A manifest vouches for the files that it lists, and the ledger for the manifest.
            vouched = {"no model": "model/model.json", "no manifest": "manifest.json"}.get(damage, "")
            changed = [path for path, state in seen().items() if state != before[path]]
            assert changed in ([], [folder / vouched]), (name, damage, result.output)
            codes.add(result.exit_code)
            shutil.rmtree(outside)
    assert {0, 2} <= codes


@pytest.mark.parametrize("name", ["release", "nz", "validate", "photoz", "mock", "report", "query", "init"])
def test_a_command_writes_beside_foreign_files_that_are_not_in_its_way(name, built, tables, tmp_path):
    names = ["notes.txt", "model/layers.bin", "bins/.mine", "releases/20000101T000000Z-deadbeef/mine"]
    seen = plant(folder := tmp_path / "folder", tmp_path, random.Random(0), names)
    before = seen()
    cli(*writing_commands(tables, folder, built)[name])
    assert seen() == before


@pytest.mark.parametrize("damage", ["a broken manifest", pytest.param("no manifest", marks=pytest.mark.slow)])
def test_overwrite_still_replaces_a_catalog_whose_manifest_is_lost(damage, built, build, tmp_path):
    DAMAGE[damage](copy := shutil.copytree(built, tmp_path / "copy"))
    with pytest.raises(InputError, match="--overwrite"):
        build(copy)
    (copy / "pofz/.notes").write_text("mine")
    build(copy, format="fits", overwrite=True)
    assert [path.name for path in (copy / "pofz").iterdir()] == [".notes"]
    assert pzcatalog.verify(copy) == []


def test_without_a_manifest_a_file_that_was_changed_is_left_alone(built, build, tmp_path):
    DAMAGE["no manifest"](copy := shutil.copytree(built, tmp_path / "copy"))
    (copy / "nz.ecsv").write_text("mine")
    with pytest.raises(InputError, match=r"nz\.ecsv is not part of the catalog"):
        build(copy, overwrite=True)
    (copy / "nz.ecsv").rename(tmp_path / "mine.ecsv")
    build(copy, overwrite=True)
    assert differing_files(copy, built) == []


def test_a_build_never_replaces_its_own_input(build, tmp_path):
    build(out := tmp_path / "out", format="parquet", carry="u,g,r,i,z")
    before = manifest_of(out)
    with pytest.raises(InputError, match="is an input"):
        build(out, photometry=out / "parquet", overwrite=True)
    assert manifest_of(out) == before


def test_a_study_replaces_its_last_run_but_not_an_input_or_an_edited_file(tables, tmp_path):
    for name, table in (("t", tables.training), ("p", tables.photometry)):
        table.assign(photoz=table["redshift"] + 0.01).to_parquet(tmp_path / f"{name}.parquet")
    flags = [
        "photoz",
        "--training",
        tmp_path / "t.parquet",
        "--photometry",
        tmp_path / "p.parquet",
        "--output",
        tmp_path,
    ]
    cli(*flags, "--truth", tmp_path / "p.parquet")
    assert (tmp_path / "nne.png").exists()
    assert "is an input" in cli(*flags, "--truth", tmp_path / "photoz.parquet", code=2)
    (tmp_path / "local.png").write_text("mine now")
    cli(*flags)
    assert not (tmp_path / "nne.png").exists()
    assert (tmp_path / "local.png").read_text() == "mine now"
    (tmp_path / "nz.ecsv").write_text("mine now")
    assert "nz.ecsv is in the way" in cli(*flags, code=2)


@pytest.mark.parametrize("suffix", ["png", "pdf", "svg"])
def test_a_query_may_draw_over_its_own_plot(suffix, built, tmp_path):
    for limit in (1, 2):
        cli("query", built, "--limit", limit, "--plot", tmp_path / f"plot.{suffix}")
    (tmp_path / f"plot.{suffix}").write_text("mine")
    assert "another --plot" in cli("query", built, "--plot", tmp_path / f"plot.{suffix}", code=2)


def test_a_query_prints_users_text_inert(build, tables, tmp_path):
    texts = ["=1+1", "@SUM(A1)", " +cmd", "-2+3", "\x1b[2Jplain", "\t=A1", "a\r\n=b", "-12.5", "NGC 224"]
    photometry = tables.photometry[:9].assign(ra=range(9), **{"=name": pd.array(texts, "string")})
    build(tmp_path / "out", photometry=photometry, carry="=name", format="parquet")
    header, *rows = csv.reader(io.StringIO(cli("query", tmp_path / "out", "--limit", 9)))
    assert [row[-1] for row in (header, *rows)] == [
        *("'=name", "'=1+1", "'@SUM(A1)", "' +cmd", "'-2+3", r"\x1b[2Jplain", r"\t=A1", r"a\r\n=b", "-12.5", "NGC 224")
    ]
