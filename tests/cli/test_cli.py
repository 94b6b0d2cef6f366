import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from pyro_rffhsmm import datasets, load
from pyro_rffhsmm.cli import main
from pyro_rffhsmm.metrics import normalized_hamming_distance

DATA = datasets.gestures(2, 12, num_classes=3, num_channels=4)
COLUMNS = ["<b>x</b>", "=1+1", r"$a_b$ $\nope$", "手首"]
NAMES = ["=1+1.csv", "<i>$a_b$ 歩行.csv"]
QUICK = ["--classes", "3", "--mean-duration", "2s", "--chains", "2", "--sweeps", "2"]


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    for name, table, truth in zip(NAMES, DATA, DATA.truth, strict=True):
        hint = np.where(
            (table.index % 11 == 5) & (truth == truth[0]) & (name == NAMES[0]), "=<u>", ""
        )
        table = table.set_axis(COLUMNS, axis=1).assign(
            time=5 + table.index / 10, action=truth, hint=hint, who=name[:2]
        )
        table.to_csv(folder / name, index=False)
    files = [folder / name for name in NAMES]
    assert (
        run(
            "fit",
            *files,
            *QUICK,
            "--truth",
            "action",
            "--known",
            "hint",
            "--subject",
            "who",
            "--segm",
            "--out",
            folder / "out",
        )
        == 0
    )
    return files, folder / "out"


def test_what_fit_writes(fitted):
    out = fitted[1]
    labels, segments = pd.read_csv(out / "labels.csv"), pd.read_csv(out / "segments.csv")
    assert list(labels) == ["sequence", "frame", "class"]
    assert labels["frame"].tolist() == [frame for table in DATA for frame in table.index]
    assert normalized_hamming_distance(labels["class"], np.concatenate(DATA.truth)) < 0.05
    assert np.allclose(segments["start_time"], 5 + segments["start"] / 10)
    authors = np.loadtxt(out / "segm001.txt", dtype=int)
    assert authors[:, 0].tolist() == labels["class"][labels["sequence"] == 1].tolist()
    assert (authors[:, 1].nonzero()[0] + 1).tolist() == segments["stop"][
        segments["sequence"] == 1
    ].tolist()
    assert (out / "segmentation.png").read_bytes().startswith(b"\x89PNG")
    assert not (out / "checkpoint.pt").exists()


def test_names_stay_text(fitted):
    page, segments = (
        (fitted[1] / "report.html").read_text("utf-8"),
        pd.read_csv(fitted[1] / "segments.csv"),
    )
    assert "&lt;b&gt;x&lt;/b&gt;" in page and "手首" in page and "Hamming" in page
    assert not any(tag in page for tag in ("<b>", "<u>", "<i>$", "://"))
    for table, column in [("class_usage", "name"), ("class_transitions", "from_name")]:
        assert pd.read_csv(fitted[1] / f"{table}.csv")[column][0] == "'=<u>"
    assert segments["recording"].unique().tolist() == ["'" + NAMES[0], NAMES[1]]
    assert segments["name"][0] == "'=<u>"


def test_segments_and_exports_come_back_as_known_labels_and_truth(fitted, tmp_path, capsys):
    files, out = fitted
    common = [
        *files,
        "--ignore",
        "hint",
        "--ignore",
        "action",
        "--ignore",
        "who",
        "--out",
        tmp_path,
    ]
    assert run("predict", out / "model.pt", *common, "--export", "elan") == 0
    command = ["fit", *common, *QUICK, "--overwrite", "--known-file", out / "segments.csv"]
    assert run(*command, "--truth-file", tmp_path / "elan") == 0
    assert "distance from the truth: 0.000" in capsys.readouterr().out
    labels = [load(folder / "model.pt").segments["name"] for folder in (out, tmp_path)]
    assert labels[0].tolist() == labels[1].tolist() and "=<u>" in set(labels[1])
    assert run(*command[:-1], tmp_path / "segments.csv") == 1
    assert "would be overwritten" in capsys.readouterr().err


def test_predict_and_overwriting(fitted, tmp_path, capsys):
    files, out = fitted
    command = [
        "predict",
        out / "model.pt",
        files[1],
        "--ignore",
        "hint",
        "--truth",
        "action",
        "--out",
        tmp_path,
    ]
    assert run(*command) == 0
    expected = pd.read_csv(out / "labels.csv").query("sequence == 1")["class"].tolist()
    assert pd.read_csv(tmp_path / "labels.csv")["class"].tolist() == expected
    assert "4 channels" in capsys.readouterr().out
    (tmp_path / "labels.csv").write_text("mine")
    assert run(*command) == 1 and (tmp_path / "labels.csv").read_text() == "mine"
    assert "--overwrite" in capsys.readouterr().err
    assert run(*command, "--overwrite") == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit nowhere.csv", "does not exist"),
        ("fit FILE --truth nothing", "exactly one column 'nothing'"),
        ("fit FILE --ignore nothing", "No file has a column 'nothing'"),
        ("fit FILE --min-duration 9 --max-duration 3", "above max_duration"),
        ("fit FILE --mean-duration long", "positive number"),
        ("fit FILE --subject action", "the subject changes from"),
        ("fit FILE --classes -2", "num_classes"),
        ("fit FILE --classes 9000000", "GB. Lower num_classes"),
        ("fit FILE --seed -2", "seed"),
        ("fit FILE --known action --classes 2", "need 3 classes"),
        ("fit FILE --known-file nowhere.txt", "does not exist"),
        ("fit FILE --known hint --known-file FILE", "Leave one out"),
        ("predict MODEL FILE --no-mend body", "fit again"),
        ("predict FILE FILE", "not a pyro_rffhsmm model"),
        ("predict MODEL FILE --ignore 手首 --ignore hint", "lacks 手首"),
    ],
)
def test_mistakes_get_one_line(arguments, message, fitted, tmp_path, capsys):
    words = [
        {"FILE": fitted[0][0], "MODEL": fitted[1] / "model.pt"}.get(w, w) for w in arguments.split()
    ]
    assert run(*words, "--out", tmp_path / "out") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not (tmp_path / "out").exists()


def test_the_demo_without_its_data(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PYRO_RFFHSMM_DATA", str(tmp_path))
    assert run("demo", "--out", tmp_path) == 0
    shown = capsys.readouterr().out
    assert "simulated gestures" in shown and (tmp_path / "report.html").exists()
    monkeypatch.chdir(tmp_path)
    again = re.search("To fit again: rffhsmm (.*)", shown)[1].split()
    assert run(*again, "--mean-duration", 20, "--classes", 5, "--known-file", "segments.csv") == 0


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "pyro_rffhsmm", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--classes" in done.stdout and "argparse" in done.stderr and "torch" not in done.stderr


def test_inspect_says_what_would_be_done_and_writes_nothing(formats, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = formats / "faults/arena_pose.csv"
    assert run("inspect", path, "--truth", "action", "--fps", "25") == 0
    shown = capsys.readouterr().out
    assert all(text in shown for text in ("361", "25", "turning rate", "--no-mend body", "tail_y"))
    assert run("inspect", path, "--columns", "nose_*,tail_x", "--no-mend", "all") == 0
    shown = capsys.readouterr().out
    assert "3 channels: nose_x, nose_y, tail_x" in shown and "Centred" not in shown
    assert run("inspect", path, "--mend", "legs") == 1 and not list(tmp_path.iterdir())


def test_labels_keep_the_frames_numbers_across_gaps(tmp_path):
    table = DATA[0].assign(frame=DATA[0].index + 1000 * (DATA[0].index > 120)).drop(range(50, 55))
    table.to_csv(tmp_path / "take.csv", index=False)
    assert run("fit", tmp_path / "take.csv", *QUICK, "--fps", "10", "--out", tmp_path / "out") == 0
    labels = pd.read_csv(tmp_path / "out/labels.csv")
    assert labels["frame"].tolist() == list(range(len(DATA[0]) + 1000))
    assert labels.index[labels["class"] < 0].tolist() == list(range(121, 1121))
