"""Each signal holds the true time of its samples, so in a row that is read rightly all are equal."""

import datetime
import io
import json
import uuid
import warnings
from pathlib import Path

import asammdf
import h5py
import nptdms
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat

import h2synth as h2

pytestmark = [pytest.mark.filterwarnings("ignore::h2synth.DataWarning"), pytest.mark.usefixtures("folder")]
START, T = np.datetime64("2024-03-04T10:00:00"), np.arange(100.0)
FRAME = pd.DataFrame({"time": 10 * T, "a": np.sin(T).round(6), "b": np.cos(T).round(6)})


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wave(name, values, late=0, group="rig", **more):
    timing = {"wf_increment": 1.0, "wf_start_time": START + np.timedelta64(late, "s")}
    return nptdms.ChannelObject(group, name, values, timing | more)


def tdms(*segments, name="log.tdms"):
    with nptdms.TdmsWriter(name) as writer:
        for segment in segments:
            writer.write_segment(segment)
    return name


def mdf(*groups, name="log.mf4", late=0, hours=0):
    with asammdf.MDF() as file:
        start = (START + late).item().replace(tzinfo=datetime.UTC)
        file.header.start_time = start.astimezone(datetime.timezone(datetime.timedelta(hours=hours)))
        for group in groups:
            file.append(group)
        file.save(name)
    return name


def dated_csv():
    pd.DataFrame({"when": START + (T + 30).astype("m8[s]"), "b": T + 30}).to_csv("b.csv", index=False)
    return "b.csv"


def structures():
    savemat("log.mat", {"one": {"time": T, "a": T}, "two": {"time": T + 30, "b": T + 30}})
    return "log.mat"


def groups():
    with h5py.File("log.h5", "w") as file:
        file.update({"one/time_s": T, "one/a": T, "two/time_ms": 1000 * (T + 30), "two/b": T + 30})
    return "log.h5"


def plain(name, values, group="rig"):
    return nptdms.ChannelObject(group, name, values)


def signal(name, values, **options):
    return asammdf.Signal(values, T, name=name, **options)


STARTING_APART = {
    "tdms files": lambda: [tdms([wave("a", T)], name="a.tdms"), tdms([wave("b", T + 30, 30)], name="b.tdms")],
    "mdf files in two zones": lambda: [
        mdf([signal("a", T)], name="a.mf4"),
        mdf([signal("b", T + 30)], name="b.mf4", late=30, hours=2),
    ],
    "tdms and mdf": lambda: [tdms([wave("a", T)]), mdf([signal("b", T + 30)], name="b.mf4", late=30)],
    "tdms and dates": lambda: [tdms([wave("a", T)]), dated_csv()],
    "beside text": lambda: tdms([wave("a", T), wave("b", T + 30, 30), plain("notes", ["on", "off", "x"])]),
    "an offset": lambda: tdms([wave("a", T), wave("b", T + 30, wf_start_offset=30.0)]),
    "milliseconds": lambda: tdms(
        [wave("a", T), wave("b", T + 30, 30, wf_increment=1e3, wf_xunit_string="ms")]
    ),
    "time channels": lambda: tdms(
        [plain("time", T), plain("a", T), plain("time", T + 30, "other"), plain("b", T + 30, "other")]
    ),
    "a channel of dates": lambda: tdms(
        [wave("a", T), plain("stamp", START + (T + 30).astype("m8[s]"), "other"), plain("b", T + 30, "other")]
    ),
    "structures": structures,
    "hdf5 groups": groups,
}


@pytest.mark.parametrize("case", STARTING_APART)
def test_signals_that_start_apart_are_aligned(case):
    data = h2.load_data(STARTING_APART[case](), ["a", "b"], time="time", dt=1.0)
    both = data.signals[:, ~np.isnan(data.signals).any(axis=0)]
    np.testing.assert_array_equal(both, [T[30:], T[30:]])


@pytest.mark.parametrize("options", [{}, {"time": "time", "dt": 1.0}])
@pytest.mark.parametrize(("late", "steps"), [(3600, 98), (-3600, 98), (50, 99), (0, 99)])
def test_a_pause_ends_an_episode_and_a_repeated_start_does_not(late, steps, options):
    name = tdms([wave(x, T[:50]) for x in "ab"], [wave(x, T[50:], late) for x in "ab"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = h2.load_data(name, **options)
    assert (len(data.steps(1)), bool(caught)) == (steps, steps < 99)
    np.testing.assert_array_equal(data.signals, [T, T])


def test_a_change_of_rate_is_not_read_at_the_last_one():
    name = tdms([wave("a", T[:70])], [wave("a", T[70:], wf_increment=5.0)])
    assert len(h2.load_data(name, time="time", dt=1.0).steps(1)) == 70


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["Off", "On"], [0, 1]),
        (["Open", "Closed"], [1, 0]),
        (["Off", "Low", "High", "Error"], [0, 1, 2, np.nan]),
    ],
)
def test_named_states_of_an_mdf_channel(words, expected):
    table = {key: own for k, word in enumerate(words) for key, own in [(f"val_{k}", k), (f"text_{k}", word)]}
    codes = (T % len(words)).astype("u1")
    name = mdf([signal("a", codes, conversion=table), signal("b", codes, conversion={"a": 0.5, "b": 3.0})])
    np.testing.assert_array_equal(h2.load_data(name).signals, [np.array(expected)[codes], 3 + codes / 2])


def test_a_channel_that_is_no_signal_is_named_with_its_reason():
    crank = signal("c", T, master_metadata=("angle", 2))
    name = mdf([signal("a", T), signal("ratio", T + np.inf)], [crank])
    assert h2.load_data(name).names == ("a",)
    for channel, words in ("c", "an angle"), ("ratio", "not finite"):
        with pytest.raises(h2.InputError, match=words):
            h2.load_data(name, [channel])


GAPPED = T + 3600 * (T >= 50)
MOMENTS = pd.DatetimeIndex(START + GAPPED.astype("m8[s]"))
INDEXES = {
    "dates": MOMENTS,
    "a zone": MOMENTS.tz_localize("Europe/Berlin"),
    "durations": MOMENTS - MOMENTS[0],
    "periods": MOMENTS.to_period("s"),
    "seconds": pd.Index(GAPPED),
    "named": pd.Index(GAPPED.astype(int), name="time"),
    "two levels": pd.MultiIndex.from_arrays([["rig"] * 100, MOMENTS], names=["site", "when"]),
}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("index", INDEXES)
def test_a_gap_in_an_index_ends_an_episode(index, order):
    with pytest.warns(h2.DataWarning, match="1 gaps"):
        data = h2.Dataset.from_frame(FRAME[["a", "b"]].set_index(INDEXES[index])[::order])
    assert len(data.steps(1)) == 98
    np.testing.assert_array_equal(data.signals, FRAME[["a", "b"]].T)


def test_the_numbers_of_sorted_rows_are_no_times():
    frame = FRAME.sample(frac=1, random_state=0, ignore_index=True).sort_values("time")
    frame.to_parquet("log")
    assert h2.Dataset.from_frame(frame).continues.all() and h2.load_data("log").names == ("time", "a", "b")


def with_column(column):
    return lambda: pq.write_table(pa.Table.from_pandas(FRAME).append_column("extra", column), "log")


def hdf5(**more):
    with h5py.File("log", "w") as file:
        file.update({name: FRAME[name].to_numpy() for name in FRAME} | more)


def packed_hdf5():
    with h5py.File("log", "w") as file:
        file.update(
            {"time": FRAME["time"], "a": FRAME["a"], "b": np.round(1e6 * FRAME["b"] - 7).astype("i4")}
        )
        file["b"].attrs.update(scale_factor=1e-6, add_offset=7e-6)


def npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    Path("log").write_bytes(file.getvalue())


BY_TIME = FRAME.set_index("time")
TABLES = {
    "range index": lambda: BY_TIME.set_index(pd.RangeIndex(0, 1000, 10, name="time")).to_parquet("log"),
    "unnamed seconds": lambda: BY_TIME.rename_axis(None).to_parquet("log"),
    "uuid": with_column(pa.array([uuid.UUID(int=k).bytes for k in range(100)], pa.uuid())),
    "large binary": with_column(pa.array([b"\xff\xfe"] * 100, pa.large_binary())),
    "categories of bytes": with_column(pa.array([b"\xff", b"\xfe"] * 50).dictionary_encode()),
    "infinite": with_column(pa.array(np.where(T % 2, np.inf, 1.0))),
    "intervals": lambda: FRAME.assign(band=pd.cut(T, 3)).to_feather("log"),
    "numbers and notes": lambda: FRAME.assign(note=["1", "2", "3", "see log"] * 25).to_csv(
        "log", index=False
    ),
    "hdf5 oddities": lambda: hdf5(who="Ada", names=["a", "b"], empty=h5py.Empty("f"), kind=np.dtype("f")),
    "hdf5 scaled": packed_hdf5,
    "records": lambda: npz(table=FRAME.to_records(index=False)),
    "pickled": lambda: npz(about=np.array({"a": 1}), ratio=T + np.inf, **FRAME),
    "json lists": lambda: Path("log").write_text(json.dumps(FRAME.to_dict("list") | {"site": "A"})),
    **{
        f"json {way}": lambda way=way: FRAME.to_json(
            "log", orient=way, index=None if way != "table" else False
        )
        for way in ("columns", "index", "split", "table")
    },
    **{
        f"json {way} by time": lambda way=way: BY_TIME.to_json("log", orient=way)
        for way in ("columns", "index", "split", "table")
    },
}


@pytest.mark.parametrize("form", TABLES)
def test_other_columns_and_layouts_change_nothing(form):
    TABLES[form]()
    data = h2.load_data("log", time="time", dt=10.0)
    assert data.names == ("a", "b") and data.continues.all()
    np.testing.assert_allclose(data.signals, BY_TIME.T, atol=1e-9)


@pytest.mark.parametrize(
    "word", ["#DIV/0!", "#VALUE!", "#NAME?", "#WERT!", "#NV", "####", "-1.#IND", "-nan(ind)"]
)
def test_a_spreadsheets_error_is_a_lost_sample(word):
    Path("log").write_text(f"a,b\n1,2\n{word},3\n4,{word}\n5,6\n")
    with pytest.warns(h2.DataWarning, match="lost sample"):
        np.testing.assert_array_equal(h2.load_data("log").signals, [[1, np.nan, 4, 5], [2, 3, np.nan, 6]])


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", ("加热器", "温度")),
        ("gbk", ("水泵转速", "出口浓度")),
        ("big5", ("加熱器", "溫度")),
        ("big5", ("水泵轉速", "出口濃度")),
        ("cp932", ("ポンプ", "水位")),
        ("cp949", ("펌프", "농도")),
        ("cp1251", ("Вентиль", "Температура")),
        ("cp1252", ("Größe", "Kühlung")),
    ],
)
def test_short_names_in_a_legacy_code_page(encoding, names):
    BY_TIME.set_axis(names, axis=1).to_csv("log", index=False, encoding=encoding)
    assert h2.load_data("log").names == names
