from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb"))


def pictures(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return sum("image/png" in output.get("data", {}) for output in outputs)


def case(path):
    """The first stands for all in the quick tests. The others sample for minutes in all."""
    return pytest.param(path, id=path.stem, marks=[] if path == NOTEBOOKS[0] else pytest.mark.slow)


@pytest.mark.parametrize("path", [case(path) for path in NOTEBOOKS])
def test_it_runs_without_any_data_and_draws_its_pictures(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYRO_RFFHSMM_DATA", str(tmp_path))  # empty, so nothing is downloaded
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    assert pictures(notebook) == stored > 0
