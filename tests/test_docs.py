"""Every code block of the README and docs runs, in order, in a folder of example files."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from pyro_rffhsmm import datasets

ROOT = Path(__file__).parents[1]
BLOCKS = {
    page.name: re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}


@pytest.mark.parametrize("page", [page for page, blocks in BLOCKS.items() if blocks])
def test_code_blocks(page, tmp_path, monkeypatch):
    (tmp_path / "recordings").mkdir()
    data = datasets.gestures(2, 8, num_classes=3)
    for index, (table, truth) in enumerate(zip(data, data.truth, strict=True)):
        table.assign(action=truth).to_csv(tmp_path / f"recordings/take{index}.csv", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("PYRO_RFFHSMM_DATA", os.environ.get("PYRO_RFFHSMM_DATA", str(tmp_path)))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    namespace = {}
    for language, code in BLOCKS[page]:
        assert language in ("python", "sh")
        if language == "python":
            exec(code, namespace)
        else:
            # The install goes to a scratch folder, and takes its dependencies from this test's.
            script = f'pip() {{ command pip "$1" -q --no-deps --target site "{ROOT}"; }}\n{code}'
            done = subprocess.run(["bash", "-ec", script], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
