"""Each form of one log gives init the same period and signals, or a message that names the cause."""

import bz2
import datetime
import gzip
import io
import lzma
import tempfile
import tomllib
import warnings
import zipfile
from pathlib import Path

import asammdf
import control
import h5py
import nptdms
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.signal import lfilter

import h2synth as h2
from h2synth.core import limits
from h2synth.data.files import delimited
from h2synth.data.files.table import reporting_progress

pytestmark = pytest.mark.filterwarnings("ignore::h2synth.DataWarning")
NAMES, ROWS, DT = ["T1", "T2", "u1", "u2"], 120, 2.0
RANDOM = np.random.default_rng(0)
U = RANDOM.uniform(-5, 5, (2, ROWS)).round(2)
Y = (lfilter([0, 0.4], [1, -0.8], U) + 0.01 * RANDOM.normal(size=U.shape) + [[21], [50]]).round(3)
LOG, TIME = np.vstack([Y, U]), DT * np.arange(ROWS)
# It crosses midnight at the end of a month.
MOMENTS = [datetime.datetime(2024, 3, 31, 23, 58) + datetime.timedelta(seconds=t) for t in TIME]


def text(clock=TIME, header="time,T1,T2,u1,u2", log=LOG, order=1):
    rows = [",".join(map(str, [moment, *row])) + "\n" for moment, row in zip(clock, log.T.tolist())]
    return header + "\n" + "".join(rows[::order])


def dated(form, **options):
    return text([moment.strftime(form) for moment in MOMENTS], **options)


def in_zone(k, moment):
    """The clocks go forward half way through."""
    hours = 1 + (k >= ROWS // 2)
    return (moment + datetime.timedelta(hours=hours)).isoformat(), hours


def zipped(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("run/log.csv", content)
    return packed.getvalue()


def workbook(header, clocks):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in [[*header, *NAMES], *([*own, *row] for own, row in zip(clocks, LOG.T.tolist()))]:
        book.active.append(row)
    book.save(content)
    return content.getvalue()


def mat(content, **options):
    savemat(file := io.BytesIO(), content, **options)
    return file.getvalue()


def npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def v73(change=lambda file: None):
    content = io.BytesIO()
    with h5py.File(content, "w", userblock_size=512) as file:
        file["out/time"], references = TIME[None], []
        for name, row in zip(NAMES, LOG):
            file[f"#refs#/v{name}"], file[f"#refs#/n{name}"] = (
                row[None],
                np.array([[ord(c)] for c in name], np.uint16),
            )
            file[f"#refs#/n{name}"].attrs["MATLAB_class"] = np.bytes_("char")
            references.append([file[f"#refs#/{kind}{name}"].ref for kind in "vn"])
        for field, own in zip(("values", "label"), zip(*references)):
            file.create_dataset(f"out/signals/{field}", data=[own], dtype=h5py.ref_dtype)
        change(file)
    return b"MATLAB 7.3 MAT-file".ljust(512) + content.getvalue()[512:]


def simulink():
    signals = np.array(list(zip(LOG[..., None], NAMES)), [("values", "O"), ("label", "O")])
    return mat({"simout": {"time": TIME, "signals": signals}}, do_compression=True)


def arrow(kind, frame=None):
    frame = pd.DataFrame(LOG.T, pd.DatetimeIndex(MOMENTS, tz="UTC"), NAMES) if frame is None else frame
    getattr(frame, f"to_{kind}")(file := io.BytesIO())
    return file.getvalue()


def tdms(**timing):
    channels = [nptdms.ChannelObject("rig", name, row, timing) for name, row in zip(NAMES, LOG)]
    with nptdms.TdmsWriter(file := io.BytesIO()) as writer:
        writer.write_segment(channels if timing else [nptdms.ChannelObject("rig", "time", TIME), *channels])
    return file.getvalue()


def mdf(log=LOG, clock=TIME):
    with asammdf.MDF() as content, tempfile.TemporaryDirectory() as folder:
        for part in (slice(2), slice(2, 4)):
            content.append(
                [asammdf.Signal(row, clock, name=name) for name, row in zip(NAMES[part], log[part])]
            )
        return content.save(Path(folder, "log.mf4"), compression=1).read_bytes()


WITH_UNITS = np.array([[f"{v}{unit}" for v in row] for row, unit in zip(LOG, (" °C", " kPa", "%", " W"))])
LONG = "".join(
    f"{t},{name},{value}\n" for name, row in zip(NAMES, LOG.tolist()) for t, value in zip(TIME, row)
)
EXTRA = np.vstack([np.arange(ROWS) + 7, np.full(ROWS, 3.0), TIME > 99, 20 + (TIME > 50), 1.8 * Y[0] + 32])
SMOOTH = (lfilter([0.3], [1, -0.7], Y[1] - 50) + 50).round(3)
FORMS = {
    "iso": dated("%Y-%m-%dT%H:%M:%SZ"),
    "german": dated("%d.%m.%Y %H:%M:%S"),
    "american": dated("%m/%d/%y %I:%M:%S %p"),
    "japanese": dated("%Y/%m/%d %H:%M:%S"),
    "compact": dated("%Y%m%dT%H%M%S"),
    "month's name": dated("%d-%b-%Y %H:%M:%S"),
    "weekday": dated("%a %b %d %H:%M:%S %Y"),
    "french month": dated("%d %B %Y %H:%M:%S").replace("March", "mars").replace("April", "avril"),
    "clock over midnight": dated("%H:%M:%S"),
    "date and clock": dated("%d/%m/%Y,%H:%M:%S", header="Date,Time,T1,T2,u1,u2"),
    "offsets": text([f"{t}+0{hours}:00" for t, hours in map(in_zone, range(ROWS), MOMENTS)]),
    "zones": text([f"{t} {['CET', 'CEST'][hours - 1]}" for t, hours in map(in_zone, range(ROWS), MOMENTS)]),
    "newest first": dated("%Y-%m-%d %H:%M:%S", order=-1),
    "milliseconds": text(1000 * TIME, "Elapsed (ms),T1,T2,u1,u2"),
    "unit below": text(TIME / 60, "t,T1,T2,u1,u2\nmin,degC,kPa,%,V"),
    "epoch": text(1711929480000 + 1000 * TIME.astype(int), "timestamp,T1,T2,u1,u2"),
    "units in names": text(header='time [s],"T1\n(degC)",T2 (degC),u1 [%],u2 (%)'),
    "footer": text() + "\nAverage,1,2,3,4\n-----\nEnd of report\n",
    "long": "time,tag,value\n" + LONG,
    "further columns": text(
        header="time,T1,T2,u1,u2,n,c,door,T1_sp,F,z,Q,Q", log=np.vstack([LOG, EXTRA, SMOOTH, U])
    ),
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode()),
    "xz": lzma.compress(text().encode()),
    "zip": zipped(text()),
    "workbook with dates": workbook(["when"], [[moment] for moment in MOMENTS]),
    "workbook with date and clock": workbook(
        ["day", "clock"], [[moment.date(), moment.time()] for moment in MOMENTS]
    ),
    "workbook with durations": workbook(["t"], [[datetime.timedelta(seconds=86300 + t)] for t in TIME]),
    "simulink": simulink(),
    "v7.3": v73(),
    "no header": (text().partition("\n")[2], "--columns", "time", *NAMES),
    "matrices": (mat({"t": TIME, "x": Y.T, "u": U}), "--columns", *NAMES),
    "units in cells": text(log=WITH_UNITS),
    "unnamed index": dated("%Y-%m-%d %H:%M:%S", header=",T1,T2,u1,u2"),
    "zeros after a power cut": text() + "\0" * 5000,
    "minutes and seconds": text(
        [f"{t // 60:02.0f}:{t % 60:02.0f}" for t in TIME], "Elapsed (mm:ss),T1,T2,u1,u2"
    ),
    "stopwatch by flag": (text([f"{t // 60:02.0f}:{t % 60:02.0f}" for t in TIME]), "--time-unit", "min"),
    "seconds of day": text(TIME, "seconds of day,T1,T2,u1,u2"),
    "spreadsheet's days": text((45382.5 + TIME / 86400).round(10), "Timestamp,T1,T2,u1,u2"),
    **{zone: dated(f"%d %b %Y %H:%M:%S {zone}") for zone in ("NZDT", "ADT", "HKT", "SAST")},
    "json lines": pd.DataFrame({"time": TIME} | dict(zip(NAMES, LOG))).to_json(orient="records", lines=True),
    "json list": pd.DataFrame({"time": MOMENTS} | dict(zip(NAMES, LOG))).to_json(
        orient="records", date_format="iso", indent=1
    ),
    "parquet": arrow("parquet"),
    "feather": arrow("feather"),
    "long parquet": arrow(
        "parquet",
        pd.DataFrame({"time": np.tile(TIME, 4), "tag": np.repeat(NAMES, ROWS), "value": LOG.ravel()}),
    ),
    "tdms": tdms(wf_increment=DT),
    "tdms with a time channel": tdms(),
    "mdf": mdf(),
    "period in a mat file": mat({"fs": 1 / DT, "A": np.eye(2), "num": [1, 2, 3]} | dict(zip(NAMES, LOG))),
    "named signals of a mat file": (
        mat({"t": TIME} | dict(zip(NAMES, LOG))),
        "--outputs",
        *NAMES[:2],
        "--inputs",
        *NAMES[2:],
    ),
    "named signals of an npz": (
        npz(t=TIME, **dict(zip(NAMES, LOG))),
        "--outputs",
        *NAMES[:2],
        "--inputs",
        *NAMES[2:],
    ),
    "unit by flag": (text(TIME / 3600), "--time-unit", "h"),
}


@pytest.fixture
def init(run, monkeypatch):
    """Run init without its trial designs."""

    def command(content, *flags):
        Path("log").write_bytes(content.encode() if isinstance(content, str) else content)
        return run("init", "log", "--force", *flags)

    return command


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_problem(form, init):
    assert init(text())[0] == 0
    clean = tomllib.loads(Path("problem.toml").read_text())
    status, output = init(*(FORMS[form] if isinstance(FORMS[form], tuple) else [FORMS[form]]))
    assert status == 0, output
    first, *others = tomllib.loads(Path("problem.toml").read_text())["subsystem"]
    assert first.pop("setpoints", None) == ({"T1": "T1_sp"} if form == "further columns" else None)
    assert [first, *others] == clean["subsystem"], output
    network = h2.load_problem("problem.toml")
    data = network["s1"].data
    assert network.dt == DT and data.continues.all()
    np.testing.assert_array_equal(data.signals, LOG[[NAMES.index(name) for name in data.names]])


def test_each_column_is_accounted_for(init):
    rows = {line.split()[0]: line for line in init(FORMS["further columns"])[1].splitlines()}
    reasons = {
        "n": "counter",
        "c": "never moves",
        "door": "flag",
        "F": "'T1'",
        "z": "'T2'",
        "Q": "2 columns",
    }
    assert "set point  of 'T1'" in rows["T1_sp"]
    assert all("left out" in rows[name] and reason in rows[name] for name, reason in reasons.items()), rows


def changed(row, samples, value):
    log = LOG.copy()
    log[row, samples] = value
    return text(log=log)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (changed(0, 20, -9999), "outlier -9999 at line 22"),
        (changed(0, 20, 210), "outlier, 210, at line 22"),
        (changed(0, 20, 777).replace("777.0", "I/O Timeout"), "line 22, column 'T1'"),
        (changed(1, slice(30, 60), 50), "frozen at 50 from line 32 to 61"),
        (changed(2, slice(10, 20), 6), "saturated at 6, at lines 12, 13"),
        (changed(1, slice(0, 105), np.nan).replace("nan", ""), "'T2' has no value at lines 2, 3"),
        (text(TIME + 60 * (TIME > 28)), "after line 16"),
        (FORMS["footer"], "Line 123 begins with 'Average'"),
        ("time,tag,value\n" + LONG.replace(".0,T2", ".1,T2"), "0.1 apart"),
        (text().replace("time,", "x,"), "no time column"),
    ],
    ids=range(10),
)
def test_nothing_is_passed_in_silence(content, words, init):
    status, output = init(content)
    assert status == 0 and words in output


def test_a_clean_log_raises_no_alarm_and_a_marker_stays_out(init):
    assert "warning" not in init(text())[1]
    init(changed(0, 20, -9999))
    assert np.nanmin(h2.load_problem("problem.toml")["s1"].data.signals) > -6


def test_an_ambiguous_date_names_its_flag(init):
    content = text([f"0{1 + 2 * (t > 99)}/02/2024 10:{t // 60:02.0f}:{t % 60:02.0f}" for t in TIME])
    status, output = init(content)
    assert status == 2 and "--date-order" in output
    assert init(content, "--date-order", "dmy")[0] == 0 and h2.load_problem("problem.toml").dt == DT


def packed_zeros():
    np.savez_compressed(file := io.BytesIO(), x=np.zeros(20_000, np.int8))
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (gzip.compress(b"0" * 200_000), "unpacks to more"),
        (zipped("0" * 200_000), "unpacks to more"),
        (packed_zeros(), "unpacks to more"),
        (mat({"x": np.zeros(20_000)}, do_compression=True), "unpacks to more"),
        (v73(lambda file: file.create_dataset("x", (10**10,), float, chunks=True)), "unpacks to more"),
        (FORMS["workbook with dates"], "unpacks to more"),
        (gzip.compress(gzip.compress(gzip.compress(b"x\n1\n"))), "times over"),
        ("a,b\nc,d\n", "--columns"),
        (text(header="time,T1,T2,u1,u2,note").replace("\n6.0,", ',"stuck\n6.0,'), "Check its quotes"),
        (text([f"lap {k}x" for k in range(ROWS)]), "'time' is named as the time"),
        (text([f"{t // 60:02.0f}:{t % 60:02.0f}" for t in TIME]), "--time-unit min"),
        (
            text([f"{m:%H%M%S}" for m in pd.date_range("2024-1-1 10:00", periods=ROWS, freq="2s")]),
            "without colons",
        ),
        (text().replace("\n6.0,", "\n6.0,1 V,1,1,1\n7.0,"), "'1 V' is not a finite number"),
        (text([f"{moment} QQT" for moment in MOMENTS]), "no time that can be read"),
        (FORMS["units in cells"].replace("kPa", "psi", 1), "the unit changes from psi to kPa"),
        (FORMS["json lines"][:-20], "line 120 holds no complete JSON"),
        ("".join(f'{{"k{k}": 1}}\n' for k in range(400)), "number of cells"),
        (arrow("parquet", pd.DataFrame({"x": np.zeros(20_000, np.int8)})), "unpacks to more"),
        (arrow("feather", pd.DataFrame({"x": np.zeros(20_000, bool)})), "unpacks to more"),
        (arrow("feather", pd.DataFrame({"x": ["0" * 200_000]})), "unpacks to more"),
        (arrow("parquet", pd.DataFrame({"x": ["0" * 200_000]})), "unpacks to more"),
        (mdf(np.zeros((4, 20_000)), np.arange(20_000.0)), "unpacks to more"),
        (FORMS["parquet"][:-30], "no readable Parquet"),
        (FORMS["mdf"][:300], "no readable MDF"),
        (text(TIME // 10 * 10), "too coarse"),
    ],
    ids=range(25),
)
def test_refusals_name_their_cause(content, words, init, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 100_000)
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 10_000)
    monkeypatch.setattr(limits, "CELLS", 100_000)
    status, output = init(content)
    assert status == 2 and words in output


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_a_log_with_no_header_is_named_by_position(separator, init):
    content = text().partition("\n")[2].replace(",", separator)
    assert init(content.replace(".", ",") if separator == ";" else content)[0] == 0
    network = h2.load_problem("problem.toml")
    assert (network.dt, network.inputs) == (DT, ("column_4", "column_5"))
    np.testing.assert_array_equal(network["plant"].data.signals, LOG)


def test_a_unit_may_change_its_prefix(tmp_path):
    (tmp_path / "log.csv").write_text("P,x\n950 W,1\n1.2 kW,2\n")
    assert h2.load_data(tmp_path / "log.csv").signals[0].tolist() == [950, 1200]


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "Температура"), ("cp932", "室内温度センサー"), ("cp1252", "Kühler")]
)
def test_a_legacy_code_page_is_found(encoding, name, init):
    assert init(text(header=f"time,{name}1,{name}2,u1,u2").encode(encoding))[0] == 0
    assert h2.load_problem("problem.toml").states == (f"{name}1", f"{name}2")


@pytest.mark.parametrize("seed", range(12))
def test_a_long_file_reads_in_blocks_as_it_does_row_by_row(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    clock = pd.date_range("2024-03-13", periods=1500, freq="min").strftime(
        ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M"][seed % 2]
    )
    rows = [t + f";{x:.3f};{u:.1f};".replace(".", ",") for t, x, u in zip(clock, *rng.normal(size=(2, 1500)))]
    oddities = [
        "",
        ";;;",
        "time;x;u;note",
        "# restarted",
        '{};Bad;1;"two\nlines"',
        "{};;2;",
        "{};1.000,5;3;",
        "{};1e400;0;",
        '{};1;2;"open',
    ]
    for odd, k in zip(rng.choice(oddities, 3, replace=False), rng.integers(450, 1350, 3)):
        rows[k] = odd.format(clock[k])
    (path := tmp_path / "log.csv").write_bytes(
        rng.choice(["\n", "\r\n"]).join(["time;x;u;note", *rows, "Mean;1;2;"]).encode()
    )

    def read():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                data = h2.load_data(path, ["x", "u"], time="time", dt=60)
            except h2.InputError as error:
                return str(error)
        return (
            data.signals.tobytes(),
            data.continues.tobytes(),
            sorted({str(w.message).partition(", as are")[0] for w in caught}),
        )

    expected = read()
    monkeypatch.setattr(delimited, "FIRST_BYTES", 0)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 2000)
    shares = []
    with reporting_progress(shares.append):
        assert read() == expected
    assert shares


def test_mat_files_neither_shadow_nor_follow_links(tmp_path):
    (path := tmp_path / "log.mat").write_bytes(mat({"log": {"x": TIME, "u": TIME}, "u": -TIME}))
    with pytest.raises(h2.InputError, match="2 variables are named 'u'"):
        h2.load_data(path, ["x", "u"])
    with h5py.File(tmp_path / "other.h5", "w") as other:
        other["x"] = TIME
    path.write_bytes(v73(lambda file: file.update(x=h5py.ExternalLink(str(tmp_path / "other.h5"), "x"))))
    assert h2.load_data(path).names == (*NAMES, "time")


def test_cells_of_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["x", "on", "y", "note"])
    for k, x in enumerate([1.234, "#N/A", 3.5]):
        book.active.append([x, k == 0, "=A2"])
    book.save(tmp_path / "log.xlsx")
    with pytest.warns(h2.DataWarning, match="formulas"):
        data = h2.load_data(tmp_path / "log.xlsx", decimal=",")
    np.testing.assert_array_equal(data.signals, [[1.234, np.nan, 3.5], [1, 0, 0]])


def test_frames_and_responses():
    frame = pd.DataFrame(
        {"t": pd.date_range("2024", periods=3, freq="s", tz="UTC"), "x": pd.array([1, None, 3], "Int64")}
    )
    data = h2.Dataset.from_frame(pd.concat([frame] * 2, keys=[1, 2], names=["episode", "k"]), time="t", dt=1)
    np.testing.assert_array_equal(data.signals, [[1, np.nan, 3] * 2])
    assert np.flatnonzero(~data.continues).tolist() == [2]
    response = control.impulse_response(control.ss(0.5, 1, 1, 0, 0.1), np.arange(3) * 0.1)
    assert h2.Dataset.from_response(response).signals.tolist() == [[0, 10, 5], [10, 0, 0]]


def test_a_case_file_is_read_as_matlab_would_or_refused(tmp_path):
    branch = "mpc.branch = [1 {} 0 .1 0 0 0 0 0 0 1];\n".format
    case = "mpc.bus = [1 3; 2 1; 3 1];\n%{\n%{\n%}\n" + branch(3) + "%}\n" + branch(2)
    (path := tmp_path / "case.m").write_text(case + "mpc.branch(:, [BR_R BR_X]) = 1;\n")
    assert list(h2.swing_plant(path).model["bus1"].neighbors) == ["bus2"]
    path.write_text(case + "mpc.branch(1, 11) = 0;\n")
    with pytest.raises(h2.InputError, match="later statement"):
        h2.swing_plant(path)


def test_a_gains_rows_go_by_their_labels(run, problem, network, result):
    rows = [",".join(map(str, [name, *row])) for name, row in zip(network.inputs, result.K.tolist())]
    header = ",".join(["input", *network.states])
    Path("K.csv").write_text("\n".join([header, *rows[::-1]]).replace("-0.0,", ","))
    assert run("analyze", problem, "K.csv", "--out", "r.json")[0] == 0
    np.testing.assert_array_equal(h2.load_result("r.json").K, result.K)
    Path("K.csv").write_text("\n".join([header, *rows]).replace(str(result.K[0, 0]), "NaN"))
    assert "must be a number" in run("analyze", problem, "K.csv")[1]


@pytest.mark.parametrize(
    "command",
    [
        "design problem.toml --method structured --out",
        "design problem.toml --method structured --report",
        "export problem.toml r.json --out",
        "analyze problem.toml r.json --bad-plant",
        "experiment problem.toml --samples 50 --out",
        "compare --problem problem.toml --method structured --csv",
    ],
)
def test_only_a_file_of_its_own_kind_is_replaced(command, run):
    h2.save_problem(h2.swing_plant([(1, 2)]).experiment(0.01), "problem.toml")
    run("design", "problem.toml", "--out", "r.json")
    Path("mine.py").write_text("precious")
    status, output = run(*command.split(), "mine.py")
    assert status == 2 and "--force" in output and Path("mine.py").read_text() == "precious"
    assert run(*command.split(), "mine.py", "--force")[0] == run(*command.split(), "mine.py")[0] == 0


def test_problem_files_that_cannot_be_read(run):
    Path("a.toml").write_text('format = 1\ndata = "C:\\Users\\log.csv"')
    assert "single quotes" in run("check", "a.toml")[1]
    Path("a.toml").write_text("format = 1\n[[subsystem]]\nprior = " + "{blocks = [" * 100 + "]}" * 100)
    assert "Nest fewer" in run("design", "a.toml")[1]


@pytest.mark.parametrize("first", ["NaN", ""])
def test_a_first_sample_with_no_number_is_no_header(first, tmp_path):
    (tmp_path / "log.csv").write_text(
        f"time,T,door\n10:00:00,{first},open\n10:00:01,2,shut\n10:00:02,3,open\n"
    )
    assert h2.load_data(tmp_path / "log.csv").names == ("T",)
    (tmp_path / "log.csv").write_text(
        f"time,tag,value\n,,-\n10:00:00,T,{first}\n10:00:01,T,2\n10:00:02,T,3\n"
    )
    for names in (["T"], []):
        assert np.nansum(h2.load_data(tmp_path / "log.csv", names, time="time", dt=1).signals) == 5


@pytest.mark.parametrize(
    "records", ['[\n {"y": 1, "u": 2},\n {"y": 2, "u": 1}]', '{"y": 1, "u": 2}\n{"y": 2, "u": 1}']
)
def test_text_above_json_is_named_as_the_cause(records, tmp_path):
    (path := tmp_path / "log.json").write_text(f"// exported today\n{records}\n")
    with pytest.raises(h2.InputError, match="JSON begins at line 2"):
        h2.load_data(path)
