import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BANDS, survey

from pzcatalog import InputError
from pzcatalog.tables.formats import open_table, text

GALAXIES = survey(60, 1)
CSV = GALAXIES.to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)
LINES = CSV.splitlines()

SAVED = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "utf-16 tabs": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "crlf": CSV.replace("\n", "\r\n"),
    "bare returns": CSV.replace("\n", "\r"),
    "semicolons and decimal commas": CSV.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": CSV.replace(",", " ").replace(".", ","),
    "quoted decimal commas": GALAXIES.to_csv(index=False, decimal=","),
    "all quoted": GALAXIES.to_csv(index=False, quoting=1),
    "pipes": CSV.replace(",", " | "),
    "title": "Galaxies of 2024, second try\n\n" + CSV,
    "padded title": "My galaxies,,,,,,,,\n,,,,,,,,\n" + CSV,
    "skyserver": "#Table1\n" + CSV,
    "excel separator line": "sep=;\n" + CSV.replace(",", ";"),
    "commented header": "# made today\n# " + CSV,
    "commented header and a later comment": f"#{HEADER}\n# magnitudes are AB\n{BODY}".replace(",", " "),
    "header with its own separator": HEADER + "\n" + BODY.replace(",", "  "),
    "units and a rule": f"{HEADER}\n,deg,deg,mag,mag,mag,mag,mag,\n{'--,' * 8}--\n{BODY}",
    "sextractor": "".join(f"# {n} {name.upper()} Some words\n" for n, name in enumerate(GALAXIES, 1))
    + BODY.replace(",", " "),
    "empty rows": "\n".join([*LINES[:5], "", ",,,,,,,,", "   ", *LINES[5:], "", ",,,,,,,,"]),
    "comments between rows": "\n".join([*LINES[:5], "# a note, with commas", "#" + LINES[5], *LINES[5:], "# the end"]),
    "spaces around names and cells": CSV.replace(",", " , "),
    "spaces in names": "Object ID,RA (deg),Dec (deg),u mag,g mag,r mag,i mag,z mag,Spec z\n" + BODY,
    "trailing separators": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "index column": GALAXIES.to_csv(),
    "joined files": "\n".join([*LINES[:30], HEADER, *LINES[30:], ""]),
    "latin-1 in an unused column": GALAXIES.assign(note="café").to_csv(index=False).encode("latin-1"),
    "line breaks in an unused column": GALAXIES.assign(note='two\nlines, "quoted"').to_csv(index=False),
    "unicode minus": CSV.replace("-", "−"),
    "no last line ending": CSV.rstrip(),
}
REFUSED = {
    "a header one name short": (HEADER.replace("dec,", "") + "\n" + BODY, "8 names, but the rows have 9"),
    "a commented header one name short": (
        "# " + HEADER.replace("dec,", "") + "\n" + BODY,
        "8 names, but the rows have 9",
    ),
    "a header one name long": (HEADER + ",extra\n" + BODY, "10 names, but the rows have 9"),
    "a truncated row": (CSV[:-30], "line 61 .* truncated"),
    "a short first row": ("\n".join([HEADER, LINES[1][:40], *LINES[2:]]), "line 2 has"),
    "a long row": (CSV.replace(LINES[9], LINES[9] + ",1"), "line 10 has 10 values"),
    "an unclosed quote": (CSV.replace(LINES[9], ',"'.join(LINES[9].rsplit(",", 1))), "never closed"),
    "rounded ids": (re.sub(r"(?m)^\d+", "1.15292E+18", CSV), "1.15292E\\+18.*spreadsheet"),
    "rounded ids with a decimal comma": (re.sub(r"(?m)^\d+", "1,15292E+18", CSV.replace(",", ";")), "rounded"),
    "nothing": ("", "empty"),
    "only a header": (HEADER + "\n", "no rows"),
    "a web page": ("<html>\n<body>Not found</body>\n</html>\n", "no rows of numbers"),
    "binary": (bytes(range(256)) * 9, "neither text"),
    "an endless line": (CSV + "1" * 3_000_000, "line of over"),
    "too many columns": (",".join(f"c{i}" for i in range(21_000)) + "\n" + "1," * 20_999 + "1\n", "21,000 columns"),
}


def saved(tmp_path, content):
    (path := tmp_path / "table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_form_reads_as_the_clean_file(form, tmp_path, read):
    loaded = read(saved(tmp_path, SAVED[form]))
    np.testing.assert_array_equal(loaded.galaxies.magnitudes, GALAXIES[BANDS])
    for role in ("id", "ra", "dec", "redshift"):
        np.testing.assert_array_equal(loaded.roles[role], GALAXIES[role])
    assert loaded.read == 60


@pytest.mark.parametrize("form", REFUSED)
def test_a_broken_form_is_refused_with_its_cause(form, tmp_path, read):
    with pytest.raises(InputError, match=f"table.csv.*{REFUSED[form][1]}"):
        read(saved(tmp_path, REFUSED[form][0]))


@settings(max_examples=120)
@given(form=st.sampled_from(sorted(SAVED)), rows=st.integers(1, 70), block=st.integers(600, 3000))
def test_no_cut_into_pieces_or_blocks_loses_or_doubles_a_row(form, rows, block, tmp_path_factory):
    table = open_table(str(saved(tmp_path_factory.mktemp("pieces"), SAVED[form])))
    column = next(name for name in table.names if "id" in name.lower())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BATCH_BYTES", block)
        cells = [
            cell
            for piece in table.pieces(rows)
            for batch in table.batches(piece, [column])
            for cell in batch[column].to_pylist()
        ]
    assert list(map(int, cells)) == list(GALAXIES["id"])


def test_bad_first_rows_are_rejected_rather_than_skipped_as_a_title(tmp_path, read):
    loaded = read(saved(tmp_path, f"{HEADER}\n5,,,,,,,,\nx,y,z,a,b,c,d,e,f\n{BODY}"))
    assert loaded.read == 62
    assert loaded.rejected["id"].to_pylist() == ["5", "x"]


def test_text_ids_survive_even_when_they_look_like_comments_or_come_late(tmp_path, read):
    ids = ["#1", "007", "NGC 224", 'say "hi"', "naïve", "a,b", "NA", *map(str, range(53))]
    assert list(read(saved(tmp_path, GALAXIES.assign(id=ids).to_csv(index=False))).roles["id"]) == ids
    late = survey(9000, 1).astype({"id": str})
    late.loc[8999, "id"] = "0042"
    assert list(read(saved(tmp_path, late.to_csv(index=False))).roles["id"]) == list(late["id"])


def test_a_file_that_ends_mid_line_draws_a_warning(tmp_path, read, caplog):
    read(saved(tmp_path, CSV[:-3]))
    assert "truncated" in caplog.text
