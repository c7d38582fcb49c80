"""Recordings as they are really saved give the same numbers, or a message that names the cause."""

import warnings

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import h2synth as h2

NAMES = ["Température", "u"]
CLEAN = (
    "episode,t,Température,u,note\n1,0,1.5,-0.25,a\n1,2,1234.5,0.5,b\n1,4,-2e-3,,c\n2,6,3,1,d\n2,8,4.25,,e\n"
)
SIGNALS = [[1.5, 1234.5, -0.002, 3, 4.25], [-0.25, 0.5, np.nan, 1, np.nan]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
QUOTED = "".join('"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.splitlines())
SAVED = {
    "clean": CLEAN.encode(),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850", "mac_roman")
    },
    **{repr(mark): CLEAN.replace(",", mark).encode() for mark in ("\t", ";", "|", " , ")},
    **{repr(end): CLEAN.replace("\n", end).encode() for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",,\n")},
    "spaces": CLEAN.replace(",,", ",nan,").replace(",", "   ").encode(),
    "decimal commas": EUROPEAN.encode(),
    "quoted decimal commas": QUOTED.encode(),
    "thousands": EUROPEAN.replace("1234", "1.234").encode(),
    "title": f"sep=,\nLog of u, 3 May\n,,,,\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("a\n", "a\n,,,,\n").encode(),
    "units": CLEAN.replace("note\n", "note\n,s,°C,V,\n").encode(),
    "comment": f"# {CLEAN}".encode(),
    "capitals": CLEAN.upper().encode(),
    "minus sign": CLEAN.replace("-0", "\u22120").encode(),
}


def assert_clean(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", h2.DataWarning)
        data = h2.load_data(path, NAMES, **options)
    np.testing.assert_array_equal(data.signals, SIGNALS)
    assert data.continues.tolist() == [True, True, False, True]


@pytest.mark.parametrize("form", SAVED)
def test_text_forms(form, tmp_path):
    (tmp_path / "log").write_bytes(SAVED[form])
    assert_clean(tmp_path / "log")
    assert_clean(tmp_path / "log", time="t", dt=2)


def test_binary_forms(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes only"])
    sheet = book.create_sheet("run")
    for row in [["A title"], [], ["episode", *NAMES], *zip([1, 1, 1, 2, 2], *SIGNALS)]:
        sheet.append([None if value != value else value for value in row])
    book.save(tmp_path / "log.xlsx")
    assert_clean(tmp_path / "log.xlsx")
    book.copy_worksheet(sheet)
    book.save(tmp_path / "two.xlsx")
    with pytest.raises(h2.InputError, match="sheet = "):
        assert_clean(tmp_path / "two.xlsx")
    assert_clean(tmp_path / "two.xlsx", sheet="run")
    arrays = {"episode": [1, 1, 1, 2, 2], **dict(zip(NAMES, SIGNALS))}
    np.savez(tmp_path / "log.npz", **arrays)
    assert_clean(tmp_path / "log.npz")
    savemat(tmp_path / "log.mat", arrays, oned_as="column")
    assert_clean(tmp_path / "log.mat")


def test_an_npz_with_objects_is_not_unpickled(tmp_path):
    np.savez(tmp_path / "log.npz", u=np.array([{}, {}], dtype=object))
    with pytest.raises(h2.InputError, match="'u' cannot be a signal"):
        h2.load_data(tmp_path / "log.npz", ["u"])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "no row of column names"),
        (b"1,2\n3,4\n", "no row of column names"),
        (b"x,u\n", "no samples"),
        (b"x1,u\n1,2\n", "Did you mean 'x1'"),
        (b"x,u,u\n1,2,3\n", "2 columns are named 'u'"),
        (b"x,u\n1,2\n3,oops\n", "line 3, column 'u'"),
        (b"x,u\n1,2\n3,inf\n", "line 3, column 'u'"),
        (b"x,u\n1,2\n3,1_0\n", "line 3, column 'u'"),
        (b"x,u\n1,5,2,5\n", "line 2 does not have"),
        (b"x u\n1\n2 3\n", "line 2 does not have"),
        (b"x;u\n1,234;2,500\n", "ambiguous"),
        (b"x;u\n1,5;2.5\n", "decimal mark"),
        (b"x,u\n1,2\x00\n", "not a text file"),
        (b"PK\x03\x04 cut short", "no readable"),
        (b"MATLAB 5.0 cut short", "no readable"),
    ],
)
def test_bad_files_name_the_file_and_the_cause(content, words, tmp_path):
    (tmp_path / "log.csv").write_bytes(content)
    with pytest.raises(h2.InputError, match=f"log.csv.*{words}"):
        h2.load_data(tmp_path / "log.csv", ["x", "u"])


@pytest.mark.parametrize("clock", ["{}", "12:00:0{}", "2026-01-31 12:00:0{}"])
def test_gaps_in_time_split_episodes_and_another_period_is_refused(clock, tmp_path):
    times = [0, 1.02, 1.98, 3, 6, 7.01, 8]
    (tmp_path / "log.csv").write_text("t,x\n" + "".join(f"{clock.format(t)},1\n" for t in times))
    with pytest.warns(h2.DataWarning, match=r"log.csv.*1 gaps"):
        data = h2.load_data(tmp_path / "log.csv", ["x"], time="t", dt=1)
    assert np.flatnonzero(~data.continues).tolist() == [3]
    with pytest.raises(h2.InputError, match=r"but dt is 0\.5"):
        h2.load_data(tmp_path / "log.csv", ["x"], time="t", dt=0.5)


def test_a_file_above_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(5 * 2**30)
    with pytest.raises(h2.InputError, match="above the limit"):
        h2.load_data(tmp_path / "huge.csv")
