"""Every code block of the README and docs runs, in order, in a folder of example files."""

import os
import re
import shutil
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


# These pages make several fits or start several processes. The README stays among the quick tests.
SLOW_PAGES = {"checking.md", "files.md", "interface.md", "report.md"}
PAGES = [
    pytest.param(page, marks=pytest.mark.slow if page in SLOW_PAGES else ())
    for page, blocks in BLOCKS.items()
    if blocks
]


@pytest.mark.parametrize("page", PAGES)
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


@pytest.mark.slow
def test_broken_links_and_no_others_fail_the_manual(tmp_path):
    for name in ("docs", "tutorials", "pyro_rffhsmm"):
        shutil.copytree(ROOT / name, tmp_path / name)
    broken = ["docs/nowhere.md", "docs/files.md#nothing", "pyro_rffhsmm/nothing.py"]
    links = "".join(f"\n[link]({target})\n" for target in broken)
    (tmp_path / "README.md").write_text((ROOT / "README.md").read_text("utf-8") + links, "utf-8")
    recipe = re.search(r"sphinx-build (.*)", (ROOT / "Makefile").read_text())[1].split()
    command = [sys.executable, "-m", "sphinx", *recipe]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode != 0 and done.stderr.count("WARNING") == len(broken), done.stderr
