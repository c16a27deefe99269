"""Small surveys, brute-force answers and ways to run the product."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from typer.testing import CliRunner

from pzcatalog.cli import app

ROOT = Path(__file__).parent.parent
BANDS = list("ugriz")
GRID, DZ = np.linspace(0.03, 1.47, 100), 1.44 / 99
COMMAND = [sys.executable, "-m", "pzcatalog"]


def survey(rows, seed, faint=0.0):
    """Return galaxies whose colours follow their redshift. Ids lie above 2^53."""
    rng = np.random.default_rng(seed)
    redshift = rng.beta(2, 4, rows) * 1.1 + 0.03
    r = 18 + faint + 3 * redshift + rng.normal(0, 0.7, rows)
    offsets = np.column_stack(
        [2 + np.sin(4 * redshift), 0.5 + redshift, 0 * redshift, -0.3 - redshift**2, -0.6 - redshift]
    )
    magnitudes = (r[:, None] + offsets + rng.normal(0, 0.06, (rows, 5))).round(4)
    return pd.DataFrame({
        "id": 2**60 + 10**9 * seed + 7 * np.arange(rows) + 1,
        "ra": rng.uniform(0, 360, rows).round(7),
        "dec": rng.uniform(-30, 60, rows).round(7),
        **dict(zip(BANDS, magnitudes.T, strict=True)),
        "redshift": redshift.round(6),
    })  # fmt: skip


def squared_distances(queries, points):
    queries, points = (np.asarray(each, np.float32).astype(float) for each in (queries, points))
    total = np.zeros((len(queries), len(points)))
    for axis in range(points.shape[1]):
        total += (queries[:, axis, None] - points[:, axis]) ** 2
    return total


def brute_nearest(points, queries, k):
    return np.argsort(squared_distances(queries, points), axis=1, kind="stable")[:, :k]


def brute_radii(points, k):
    distances = squared_distances(points, points)
    ordered = np.sort(np.where(distances > 0, distances, np.inf), axis=1)
    return ordered[:, k - 1] * (1 + 2e-12) if k <= len(points) else np.full(len(points), np.inf)


def brute_inside(points, radii, queries):
    """Return (queries, balls) booleans."""
    return squared_distances(queries, points) <= radii


def brute_weights(training, photometry, k):
    radii = brute_radii(training, k)
    ratio = brute_inside(training, radii, photometry).sum(0) / (brute_inside(training, radii, training).sum(0) - 1)
    return ratio / ratio.sum()


def brute_shares(training, redshift, weight, photometry, k=100, grid=GRID, width=4 * DZ):
    nearest, redshift = brute_nearest(training, photometry, k), np.asarray(redshift)
    votes = np.asarray(weight)[nearest]
    votes[votes.sum(axis=1) == 0] = 1
    in_window = (redshift[:, None] >= grid - width / 2) & (redshift[:, None] < grid + width / 2)
    return np.einsum("gk,gkz->gz", votes / votes.sum(axis=1, keepdims=True), in_window[nearest])


def normalised(shares, dz=DZ):
    total = shares.sum(axis=1, keepdims=True) * dz
    return shares / np.where(total > 0, total, 1)


def read_dat(folder):
    """Read every pofz file with pandas alone, indexed by id."""
    files = sorted(Path(folder, "pofz").iterdir())
    names = files[0].read_text().partition("\n")[0].split()[1:]
    rows = [(path.name, *line.split(" ")) for path in files for line in path.read_text().splitlines() if line[0] != "#"]
    table = pd.DataFrame(rows, columns=["file", *names])
    numeric = [name for name in names[1:] if name in ("ra", "dec", "z_phot", "z_err", "flags") or name[1:].isdigit()]
    table = table.astype(dict.fromkeys(numeric, float) | {"flags": int})
    return table.set_index(table["id"].map(int) if table["id"].str.isdigit().all() else table["id"])


def pofz_of(table):
    return table.filter(regex=r"^p\d{3}$").to_numpy()


def manifest_of(folder):
    return json.loads(Path(folder, "manifest.json").read_text())


def contents_of(folder):
    """Return the bytes of every file that a build must reproduce."""
    paths = (path for path in Path(folder).rglob("[!.]*") if path.is_file() and ".pzcatalog-work" not in path.parts)
    return {
        str(path.relative_to(folder)): path.read_bytes()
        for path in paths
        if path.name not in ("manifest.json", "report.html")
    }


def differing_files(first, second):
    ours, theirs = contents_of(first), contents_of(second)
    return sorted(name for name in ours.keys() | theirs.keys() if ours.get(name) != theirs.get(name))


def cli(*arguments, code=0):
    """Run the command line in this process, and return all that it printed."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def run(*arguments, code=0, **options):
    """Run the command line as a process, and return all that it printed."""
    result = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == code, result.stderr
    assert "Traceback" not in result.stderr
    return result.stdout + result.stderr
