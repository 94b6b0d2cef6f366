import functools
import hashlib
import http.server
import threading

import numpy as np
import pytest

from pyro_rffhsmm import datasets, read


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback server of one file, in place of the real one."""
    (tmp_path / "site" / "repo").mkdir(parents=True)
    file = tmp_path / "site" / "repo" / "a.txt"
    file.write_bytes(b"content")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,)).start()
        monkeypatch.setattr(datasets, "_SERVER", f"http://127.0.0.1:{running.server_port}")
        monkeypatch.setattr(
            datasets, "_FILES", {"a.txt": ("repo", hashlib.sha256(b"content").hexdigest())}
        )
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("PYRO_RFFHSMM_DATA", raising=False)
        yield running, file, tmp_path / "cache" / "pyro_rffhsmm" / "a.txt"
        running.shutdown()


def test_it_downloads_once_and_mends_a_damaged_cache(server):
    _, file, cached = server
    assert datasets._fetch(["a.txt"])[0].read() == b"content"
    cached.write_bytes(b"cont")
    assert datasets._fetch(["a.txt"])[0].read() == b"content"
    file.unlink()
    assert datasets._fetch(["a.txt"])[0].read() == b"content"


def test_a_wrong_download_is_not_kept(server):
    server[1].write_bytes(b"changed")
    with pytest.raises(datasets.DataUnavailable, match="wrong SHA-256"):
        datasets._fetch(["a.txt"])
    assert not server[2].exists()


def test_without_a_server_it_says_what_to_fetch_and_where(server):
    server[0].shutdown()
    server[0].server_close()
    with pytest.raises(datasets.DataUnavailable, match=r"in .*cache.pyro_rffhsmm.*\n.*/repo/a.txt"):
        datasets._fetch(["a.txt"])


@pytest.mark.parametrize("name", ["cmu14", "mocap6"])
def test_the_loaders_match_the_benchmark_files(name, real_data):
    loaded, expected = (
        getattr(datasets, name)(),
        read(real_data / "benchmark" / name, truth="label"),
    )
    assert list(loaded[0]) == list(expected[0])
    assert np.allclose(np.concatenate(list(loaded)), np.concatenate(list(expected)), atol=1e-3)
    assert np.concatenate(loaded.truth).tolist() == np.concatenate(expected.truth).tolist()
