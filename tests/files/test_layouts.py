"""Tables as instruments and trackers lay them out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyro_rffhsmm import read
from pyro_rffhsmm.files.formats.text import body, decoding

pytestmark = pytest.mark.filterwarnings("ignore::pyro_rffhsmm.util.notes.NoteWarning")

FORMATS = Path(__file__).parents[1] / "fixtures" / "formats"
LAYOUTS = pd.read_csv(FORMATS / "layouts.csv", index_col="file")
SIGNAL = np.random.default_rng(0).normal(size=600).round(3)


def table_with(**columns):
    size = len(next(iter(columns.values())))
    return pd.DataFrame(columns | {"x": SIGNAL[:size]}).to_csv(index=False)


@pytest.mark.parametrize("name", LAYOUTS.index)
def test_each_layout_reads_as_its_row_says(name):
    found, expected = read(FORMATS / "layouts" / name), LAYOUTS.loc[name]
    assert " ".join(str(len(table)) for table in found) == expected["frames"]
    assert found[0].shape[1] == expected["channels"]
    assert sum(table.isna().sum().sum() for table in found) == expected["missing"]
    assert (found.fps or np.nan) == pytest.approx(expected["fps"], rel=1e-3, nan_ok=True)


@pytest.mark.parametrize(
    ("name", "channels"),
    [
        ("vicon_padded.csv", ["S1:HEAD_X", "S1:HEAD_Y"]),
        ("motive_rigid_body.csv", ["Rotation_X", "Rotation_Y"]),
        ("opensim_2markers.trc", ["hip_X", "hip_Y"]),
        ("qualisys_plain.tsv", ["head X", "head Y"]),
        ("delsys_discover.csv", ["Arm (1)_ACC X (G)", "Arm (1)_ACC Y (G)"]),
        ("xsens_comment_as_header.txt", ["Acc_X", "Acc_Y"]),
        ("rosbag_repeated_names.csv", ["position_x", "position_y"]),
        ("lerobot_vectors.csv", ["action[0]", "action[1]"]),
        ("long_keypoints.csv", ["nose_x", "nose_y"]),
    ],
)
def test_channels_get_telling_names(name, channels):
    assert list(read(FORMATS / "layouts" / name)[0])[:2] == channels


@pytest.mark.parametrize("name", [name for name in LAYOUTS.index if "." in name])
@pytest.mark.parametrize("way", ["whole", "blocks", "cells"])
def test_neither_the_parser_nor_the_size_of_blocks_changes_the_reading(name, way, monkeypatch):
    expected = read(FORMATS / "layouts" / name)
    monkeypatch.setattr(decoding, "BLOCK", 256)
    for skipped in {"whole": [], "blocks": ["at_once"], "cells": ["at_once", "quickly"]}[way]:
        monkeypatch.setattr(body._Reader, skipped, lambda *_: None)
    for own, other in zip(read(FORMATS / "layouts" / name), expected, strict=True):
        pd.testing.assert_frame_equal(own, other, check_exact=True)


def test_a_fault_far_down_is_reported_with_its_line(write, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK", 1000)
    monkeypatch.setattr(body, "SMALL", 100)
    lines = ["a,b,note", *(f'{x},{-x},"one\ntwo"' for x in np.tile(SIGNAL, 2))]
    assert np.array_equal(read(write("\r\n".join(lines)))[0]["b"], -np.tile(SIGNAL, 2))
    for fault, message in (("1.5", "1 cell"), ("1.5,2x,one", "'2x'"), ("1,2,3,4", "4 cells")):
        with pytest.raises(ValueError, match=f"line 2200: {message}"):
            read(write("\n".join([*lines[:1100], fault, *lines[1101:]])))


def test_sections_and_columns_are_chosen():
    path = FORMATS / "layouts/vicon_two_sections.csv"
    with pytest.warns(UserWarning, match="Read 'Trajectories', and not 'Devices'.*--section"):
        read(path)
    for options in ({"section": "devices"}, {"columns": "F?"}):
        found = read(path, **options)
        assert list(found[0]) == ["Fx", "Fy", "Fz"] and (len(found[0]), found.fps) == (80, 200)
    assert list(read(path, columns=["*hand_z", "S1:HEAD_X"])[0]) == ["S1:HEAD_X", "S1:HAND_Z"]
    with pytest.raises(ValueError, match="No channel matches 'foot'"):
        read(path, columns="foot")


def test_a_column_that_is_asked_for_by_name_is_fitted(write):
    path = write(table_with(index=np.arange(30)))
    assert list(read(path)[0]) == ["x"] and list(read(path, columns="index")[0]) == ["index"]


def stamps(form, start="2024-01-31 23:59:59"):
    return pd.date_range(start, periods=100, freq="40ms").strftime(form)


TICKS = np.arange(100) * 40 + 59_000  # milliseconds
CLOCKS = {
    "midnight": {"time": stamps("%H:%M:%S.%f")},
    "day first": {"stamp": stamps("%d/%m/%Y %H:%M:%S.%f", "2024-02-01 23:59:59")},
    "month first": {"Timestamp": stamps("%m/%d/%Y %I:%M:%S.%f %p")},
    "date apart": {"Date": stamps("%d.%m.%Y"), "Time": stamps("%H:%M:%S,%f")},
    "minutes": {"time": stamps("%M:%S.%f")},
    "whole seconds": {"time": stamps("%Y-%m-%dT%H:%M:%SZ")},
    "timecode": {"timecode": [f"01:00:{n // 25:02}:{n % 25:02}" for n in range(100)]},
    "two columns": {"stamp.sec": TICKS // 1000, "stamp.nanosec": TICKS % 1000 * 10**6},
    "three columns": {"min": TICKS // 60_000, "sec": TICKS // 1000 % 60, "ms": TICKS % 1000},
    "text and milliseconds": {"time": stamps("%H:%M:%S"), "ms": TICKS % 1000},
    "microseconds": {"Time [µs]": TICKS * 1000},
    "stated minutes": {"elapsed_min": TICKS / 60_000},
    "camel case": {"timestampMs": TICKS},
    "since 1970": {"timestamp": 1_700_000_000_000 + TICKS},
    "a register that wraps": {"millis": (TICKS + 5000) % 2**16},
    "missing cells": {"time (s)": np.where(np.arange(100) % 33, TICKS / 1000, np.nan)},
    "bursts": {"time (ms)": np.arange(100) // 5 * 200 + np.arange(100) % 5},
    "a late and an early stamp": {"t_ms": TICKS + 35 * np.eye(100)[20] - 35 * np.eye(100)[60]},
}


@pytest.mark.parametrize("name", CLOCKS)
def test_clocks(name, write):
    found = read(write(table_with(**CLOCKS[name])))
    assert found[0].to_dict("list") == {"x": SIGNAL[:100].tolist()} and "guess" not in str(found)
    assert found.fps == pytest.approx(25, rel=1e-3)


@pytest.mark.parametrize("fps", [30, 60, 70, 80, 90, 120, 160])
def test_rounded_times_lose_no_frames(fps, write):
    found = read(write(table_with(time=(np.arange(600) / fps).round(2))))
    assert len(found[0]) == 600 and found.fps == pytest.approx(fps, rel=5e-3)


def test_a_jittery_clock_loses_frames_only_in_a_pause(write):
    times = np.random.default_rng(0).uniform(0.002, 0.018, 600).cumsum() + (np.arange(600) > 300)
    assert len(read(write(table_with(time=times)))[0]) == pytest.approx(700, abs=4)


def test_a_unit_that_is_guessed_is_said_to_be():
    with pytest.warns(UserWarning, match="milliseconds are a guess"):
        read(FORMATS / "layouts/arduino_millis.csv")


@pytest.mark.parametrize("clock", ["frame", "time", "PacketCounter"])
def test_skipped_frames_keep_their_places_and_labels(clock, write):
    kept = np.setdiff1d(np.arange(100), [7, 30, 31, 32])
    values = {"frame": kept + 1, "time": kept / 50, "PacketCounter": (kept + 65_510) % 2**16}
    rows = table_with(**{clock: values[clock], "action": kept}).replace("\n", "\n,,\n", 3)
    found = read(write(rows), truth="action")
    assert found[0].dropna().index.tolist() == kept.tolist()
    assert found.truth[0][[6, 7, 99]].tolist() == ["6", None, "99"]


def test_a_gap_too_long_to_fill_starts_another_recording(write):
    found = read(write(table_with(time=np.arange(100) / 50 + 3e7 * (np.arange(100) > 59))))
    assert [len(table) for table in found] == [60, 40] and "too long to fill" in str(found)


def test_an_animal_that_comes_late_keeps_the_videos_frame_numbers(write):
    rows = table_with(track=["a"] * 30 + ["b"] * 20, frame_idx=[*range(2, 32), *range(9, 29)])
    first, second = read(write(rows))
    assert first["x"].first_valid_index() == 2 and second["x"][9] == SIGNAL[30]


@pytest.mark.parametrize(
    "columns",
    [
        {"episode_index": np.repeat([0, 1], 30)},
        {"id": np.tile([4, 9], 30), "frame": np.repeat(range(30), 2)},
        {"who": np.tile(["fly 1", "fly 2"], 30), "time": np.repeat(range(30), 2) / 10},
        {"activity": np.repeat(["walk", "run"], 30), "time": np.tile(range(30), 2) / 10},
    ],
)
def test_long_tables_of_two_recordings(columns, write):
    found, owner = read(write(table_with(**columns))), next(iter(columns.values()))
    assert len(found) == 2 and list(found[1]) == ["x"]
    assert found[1]["x"].tolist() == SIGNAL[:60][owner == owner[-1]].tolist()


@pytest.mark.parametrize("order", [["frame", "animal"], ["bodypart", "animal", "frame"]])
def test_a_long_table_of_animals_and_their_parts(order, write):
    levels = {"frame": range(20), "animal": ["a", "b"], "bodypart": ["nose", "tail"]}
    table = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    table = table.assign(x=SIGNAL[:80], y=SIGNAL[80:160], likelihood=1.0 * (table.index != 7))
    _, second = read(write(table.sort_values(order, kind="stable").to_csv(index=False)))
    assert list(second) == ["nose_x", "nose_y", "tail_x", "tail_y"]
    assert second["nose_y"].tolist() == SIGNAL[82:160:4].tolist()
    assert second.index[second["tail_x"].isna()].tolist() == [1]


def test_channels_at_stated_rates_are_aligned(write):
    rows = [f"{x},{y if n < 10 else ''}" for n, (x, y) in enumerate(SIGNAL[:80].reshape(40, 2))]
    found = read(write("\n".join(["emg,acc", "2000 Hz,500 Hz", *rows])))
    assert found.fps == 2000 and found[0]["acc"].dropna().index.tolist() == list(range(0, 40, 4))


WHOLE = np.random.default_rng(0).integers(100, 999, size=(40, 3))
EXPORTS = {  # the lines above the data, the form of a row, and the rate
    "three digits": ("a,b,c", "{},{},{}", None),
    "named like identifiers": ("sensor,L_index,joint", "{},{},{}", None),
    "named like confidence": ("x1,y1,c1", "{},{},{}", None),
    "R": ('"a" "b" "c"', '"{n}" {} {} {}', None),
    "closing semicolons": ("", "{},{},{};", None),
    "lists without brackets": ("time\tq", "{t}\t{}.0,{}.0,{}.0", 50),
    "LabVIEW": ("Delta_X\t0.02\t\nX_Value\ta\tb\tc\tComment", "{t}\t{}\t{}\t{}", 50),
    "pandas, with levels": (",hand,hand,foot\n,x,y,x\ntime,,,", "{t},{},{},{}", 50),
    "Empatica": ("1684059630.0,1684059630.0,1684059630.0\n32.0,32.0,32.0", "{},{},{}", 32),
    "epochs": ("Created at 30 Hz\nEpoch Period (hh:mm:ss) 00:00:10", "{},{},{}", 0.1),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_further_exports(name, write):
    head, row, fps = EXPORTS[name]
    rows = [row.format(*own, n=n + 1, t=n / 50) for n, own in enumerate(WHOLE)]
    found = read(write("\n".join([head, *rows])))
    assert np.array_equal(found[0], WHOLE) and found.fps == (fps and pytest.approx(fps))


def points(parts, count=1):
    return [f"{part}{n}" for n in range(1, count + 1) for part in parts]


XY, BODY = ["tip_x", "tip_y"], ["X", "Y", "Z", "Roll", "Rot[0]"]
BOOKKEEPING = {  # the header, and the channels
    "a controller": ([*XY, "tip_error", "tip_state"],) * 2,
    "speeds": (points("xyv"),) * 2,
    "Anipose": ([*XY, "tip_error", "tip_ncams", "M_00", "center_0"], XY),
    "MediaPipe": (points("xyzv", 33), points("xyz", 33)),
    "idTracker": (points(["X", "Y", "ProbId"], 2), points("XY", 2)),
    "Qualisys": (
        [name for own in "AB" for name in (f"{own} X", *BODY[1:], "Residual")],
        [f"{own} {name}" for own in "AB" for name in BODY],
    ),
    "a short register": (["counter", *XY], XY),
}


@pytest.mark.parametrize("name", BOOKKEEPING)
def test_bookkeeping_is_told_from_signals(name, write):
    header, channels = BOOKKEEPING[name]
    table = pd.DataFrame(np.random.default_rng(0).uniform(0.7, 1, (60, len(header))), None, header)
    for column in {"M_00", "center_0", "counter"} & set(header):
        table[column] = np.arange(60) % 16 if column == "counter" else 0.5
    assert list(read(write(table.to_csv(index=False)))[0]) == channels


def test_uneven_lists_can_be_ignored(write):
    path = write('x,hits\n1.5,"[1, 2]"\n0.5,"[1, 2, 3]"\n')
    assert list(read(path, ignore="hits")[0]) == ["x"]


def test_a_point_at_infinity_is_lost(write):
    assert read(write("X,Y,speed\n1.5,2,3\ninf,inf,inf\n4,5,6"))[0].count().sum() == 6


def test_a_time_a_value_and_a_label_are_no_intervals(write):
    assert (
        len(read(write("".join(f"{n / 50},{20 + x},walk\n" for n, x in enumerate(SIGNAL))))[0])
        == 600
    )


def test_labelled_intervals_are_no_recording(tmp_path, write):
    for path in (FORMATS / "annotations").iterdir():
        with pytest.raises(ValueError, match="holds labelled intervals"):
            read(path)
        write(path.read_bytes(), path.name)
    write(table_with(y=SIGNAL[::-1]))
    assert read(tmp_path).names == ["data.csv"]


def damaged(content, random):
    lines = content.split(b"\n")
    place, line = random.integers(len(content)), random.integers(len(lines))
    junk = [b'"', b",", b"\n\n", b"\0", b"\xff", b"-", b"9" * 30, b"e999", b"[", b":", b" ", b"x"]
    return [
        content[:place],
        content[place:],
        content[:place] + junk[random.integers(len(junk))] + content[place + random.integers(3) :],
        b"\n".join(lines[:line] + lines[line + random.integers(1, 5) :]),
        b"\n".join(lines[:line] + lines[max(0, line - 3) :]),
        b"\n".join(lines[n] for n in random.permutation(len(lines))),
    ][random.integers(6)]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", [name for name in LAYOUTS.index if "." in name])
def test_damaged_text_gives_a_reading_or_an_error_that_names_the_file(name, write, tries=8):
    random = np.random.default_rng(list(name.encode()))
    for _ in range(tries):
        path = write(
            damaged(damaged((FORMATS / "layouts" / name).read_bytes(), random) + b"\n", random),
            name,
        )
        try:
            found = read(path)
        except ValueError as error:
            assert name in str(error)
        else:
            assert all(table.size and not np.isinf(table).any(axis=None) for table in found)
            assert found.fps is None or 0 < found.fps < np.inf
