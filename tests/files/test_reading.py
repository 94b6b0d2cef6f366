import numpy as np
import pytest

from pyro_rffhsmm import read

CLEAN = "hip,knée,action\n1.5,-2.25,walk\n0.5,1234.5,walk\n-1.0,3.0,run\n"
VALUES = [[1.5, -2.25], [0.5, 1234.5], [-1.0, 3.0]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "grouped digits": EUROPEAN.replace("1234", "1.234"),
    "quoted grouped digits": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "separator line": "sep=;\n" + EUROPEAN,
    "title": "Session 4, day 2\n\n" + CLEAN,
    "padded title": "Report 2024,,\n,,\n" + CLEAN,
    "units row": CLEAN.replace("action\n", "action\n[deg],[deg],[-]\n"),
    "dashes for units": CLEAN.replace("action\n", "action\n-,-,-\n"),
    "stray byte": CLEAN.encode() + "# é é é ".encode() + b"\xeb\n",
    "blank lines": CLEAN.replace("walk\n", "walk\n\n") + ",,\n,,\n",
    "remarks below": CLEAN + "\nExported by hand\n",
    "repeated header": CLEAN.replace("\n-1.0", "\n\nhip,knée,action\n-1.0"),
    "plain units": CLEAN.replace("action\n", "action\ndeg,m/s,\n"),
    "comments": "# made today\n" + CLEAN.replace("\n0.5", "\n# paused\n0.5"),
    "savetxt header": "# " + CLEAN.replace(",", " "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "saved index": ",hip,knée,action\n0,1.5,-2.25,walk\n1,0.5,1234.5,walk\n2,-1.0,3.0,run\n",
    "order and case": "Action,KNÉE, Hip\nwalk,-2.25,1.5\nwalk,1234.5,0.5\nrun,3.0,-1.0\n",
}


@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
@pytest.mark.parametrize("form", SAME)
def test_files_as_people_save_them(form, write):
    found = read([write(CLEAN, "clean.csv"), write(SAME[form])], truth="action")
    assert list(found[1]) == ["hip", "knée"] and found[1].to_numpy().tolist() == VALUES
    assert found.truth[1].tolist() == ["walk", "walk", "run"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.5", "O.5"), "line 3: 'O.5' in column 'hip'"),
        (CLEAN.replace("1.5", "1.5x"), "line 2: '1.5x'"),
        (CLEAN.replace("1.5", "#DIV/0!"), "line 2: '#DIV/0!'"),
        (CLEAN.replace("0.5", "inf"), "line 3: 'inf'"),
        (CLEAN + "7.5\n", "line 5: 1 cell"),
        (CLEAN + "1,2,run,4\n", "line 5: 4 cells"),
        ("1.5 2.5\n1.5 2.5 3.5\n0.5 2.5 3.5\n", "line 1: 2 cells"),
        ("a;b\n1,234;2,500\n4,100;1,000\n", "line 2: the comma.*--decimal"),
        ("a,b\n1.5,2 m\n2.5,3 m\n", "line 2: '2 m'"),
        ("time,a\n0.0,1\n0.1,5\n0.0,2\n", "line 4: the time.*--recording"),
        ("time,a\n0.0,1\n0.1,5\nTotal,6\n", "line 4: 'Total'"),
        ("time,a\n10:00:00,1\n10:00:01,5\nTotal,6\n", "line 4: 'Total'"),
        ("frame,time,id\n0,0.0,4\n1,0.1,4\n", "no column of signals"),
        ('a\n"[1, 2]"\n"[1, 2, 3]"\n', "line 3: .* not a list of 2 numbers"),
        ("a,b\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        (b"PK\3\4", "Export it as CSV"),
    ],
)
def test_faults_name_the_file_the_line_and_the_cause(content, message, write):
    with pytest.raises(ValueError, match=f"data.csv.*{message}"):
        read(write(content))


def test_an_unknown_code_page_is_not_guessed_in_silence(write):
    path = write(CLEAN.replace("knée", "手首").encode("shift_jis"))
    with pytest.warns(UserWarning, match="line 1 is not UTF-8.*--encoding"):
        assert read(path)[0].to_numpy().tolist() == VALUES
    assert list(read(path, encoding="shift_jis")[0]) == ["hip", "手首"]


def test_labels_that_differ_only_in_form(write):
    with pytest.warns(UserWarning, match="'walk' and 'Walk.' count as different"):
        found = read(write("x,action\n1.5,walk\n0.5,\uff57alk\n2.5,Walk.\n"), truth="action")
    assert found.truth[0].tolist() == ["walk", "walk", "Walk."]


def test_tabs_beside_spaces(write):
    found = read(write("x\taction\n1.5\twalk\n2.5\tsit down\n0.5\twalk\n"), truth="action")
    assert found.truth[0].tolist() == ["walk", "sit down", "walk"]


def test_missing_cells(write):
    found = read(write("a,b\n,1.5\nNA,2\n3,#N/A\nNaN,nan\n"))
    assert found[0].isna().to_numpy().tolist() == [[1, 0], [1, 0], [0, 1], [1, 1]]


def test_one_column_with_decimal_commas(write):
    assert read(write("angle\n1,5\n-2,25\n"))[0].to_numpy().tolist() == [[1.5], [-2.25]]


@pytest.mark.filterwarnings("ignore:.*unevenly sampled")
def test_clocks_and_text_are_left_out_aloud(write):
    rows = [f"{n},{40 * n + 400 * (n > 9)},{100 + 2 * n},{n % 3}.5,note {n}" for n in range(12)]
    found = read(write("\n".join(["Frame,Time (ms),tick,x,remark", *rows])))
    assert list(found[0]) == ["x"] and found.fps == pytest.approx(25)
    assert all(word in str(found) for word in ("'Frame'", "'tick'", "'remark'", "unevenly sampled"))


def test_dates_and_a_long_table(write):
    rows = [f"{who},2024-01-01 10:00:0{n}.5,{n * n % 3}" for n in range(3) for who in ("07", "b")]
    found = read(write("\n".join(["mouse,timestamp,x", *rows])), recording="mouse")
    assert found.names == ["data.csv:07", "data.csv:b"] and found.fps == 1
    assert found[1]["x"].tolist() == [0, 1, 1]


def test_a_folder_of_arrays_and_plain_text(tmp_path, write):
    values = np.random.default_rng(0).normal(size=(4, 5, 2))
    np.savetxt(tmp_path / "take10.txt", values[3])
    np.save(tmp_path / "take1.npy", values[0])
    np.savez(tmp_path / "take2.npz", b=values[1], a=values[2])
    write("Read me", "README.txt")
    found = read(tmp_path)
    assert np.array_equal(list(found), values) and "Did not read README.txt" in str(found)
    np.save(tmp_path / "objects.npy", np.array([{}]))
    with pytest.raises(ValueError, match=r"objects\.npy is not a NumPy file of plain arrays"):
        read(tmp_path)


def test_deeplabcut(write):
    header = "scorer,net,net,net\nbodyparts,nose,nose,nose\ncoords,x,y,likelihood\n"
    (found,) = read(write(header + "0,1.5,2.5,0.9\n1,7.5,8.5,0.1\n"))
    assert list(found) == ["nose_x", "nose_y"]
    assert np.array_equal(found, [[1.5, 2.5], [np.nan, np.nan]], equal_nan=True)


def test_real_deeplabcut_and_the_authors_files(real_data):
    raw = np.loadtxt(real_data / "formats/deeplabcut.csv", delimiter=",", skiprows=3)[
        :, 1:
    ].reshape(300, 6, 3)
    expected = np.where(raw[..., 2:] < 0.6, np.nan, raw[..., :2]).reshape(300, 12)
    assert np.array_equal(read(real_data / "formats/deeplabcut.csv")[0], expected, equal_nan=True)
    path = real_data / "upstream/data000.txt"
    assert np.array_equal(read(path)[0], np.loadtxt(path))
