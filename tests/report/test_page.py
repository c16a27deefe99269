import os
import re
import shutil
import subprocess

import pytest
from support import cli, read_dat, survey

HOSTILE = "<script>document.title='ran'</script>$x^$"


@pytest.mark.integration
def test_chromium_shows_the_findings_the_figures_and_users_text_as_text(build, tables, tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on the PATH")
    renamed = {"u": HOSTILE}
    photometry = survey(900, 2, faint=3.5).rename(columns=renamed).assign(**{"<script>": 1})
    build(
        tmp_path / "out",
        training=tables.training.rename(columns=renamed),
        photometry=photometry,
        bands=[HOSTILE, "g", "r", "i"],
        carry="<script>",
    )
    cli("report", tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    assert not re.search(r"""(src|href)=["'](?!data:)|url\(""", page)
    # A copy without the page's own ban on scripts shows that escaping alone suffices, and can report on its images.
    probe = (
        "<script>onload = () => document.body.append('drawn:' + [...document.images].filter(i "
        "=> i.naturalWidth).length)</script>"
    )
    (tmp_path / "probed.html").write_text(re.sub("<meta http-equiv[^>]*>", probe, page))
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync"
    )
    command = [
        chromium,
        *flags.split(),
        *["--no-sandbox"] * (os.geteuid() == 0),
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
    ]
    shown = subprocess.run(
        [*command, (tmp_path / "probed.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>p(z) catalog of 900 galaxies</title>" in shown
    assert "drawn:4" in shown
    assert shown.count("<script>") == 1
    assert "flags, &lt;script&gt;" in shown
    outside = (read_dat(tmp_path / "out")["flags"] & 1).mean()
    assert 0.1 < outside < 0.9
    assert f"{outside:.0%} of galaxies lie outside the training set's coverage, mostly at 2" in shown


@pytest.mark.parametrize(
    "settings",
    [
        {"bands": "r"},
        {"grid": "5:6:2"},
        {"photometry": survey(1, 2)},
        {"photometry": survey(30, 2, faint=40).drop(columns="ra")},
    ],
)
@pytest.mark.slow
def test_odd_catalogs_still_get_a_report(settings, build, tmp_path):
    build(tmp_path / "out", **settings)
    cli("report", tmp_path / "out", "--output", tmp_path / "page.html")
    assert "No row was rejected" in (tmp_path / "page.html").read_text()
