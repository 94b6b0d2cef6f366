import os
from pathlib import Path

import pytest
import torch

os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def real_data():
    folder = os.environ.get("PYRO_RFFHSMM_DATA")
    if not folder or not (Path(folder) / "benchmark").is_dir():
        pytest.skip("set PYRO_RFFHSMM_DATA to a folder with upstream/, benchmark/ and formats/")
    return Path(folder)


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def formats():
    """Synthetic files in the layouts of instruments, and with their faults."""
    return Path(__file__).parent / "fixtures" / "formats"
