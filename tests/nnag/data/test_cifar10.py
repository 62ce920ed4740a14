import functools
import hashlib
import http.server
import pickle
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from torchvision.datasets import CIFAR10

from nnag.data.cifar10 import install, read
from nnag.errors import InputError

IMAGES = np.random.default_rng(0).integers(256, size=(12, 32, 32, 3), dtype=np.uint8)
LABELS = np.arange(12) % 10


@pytest.fixture
def sources(tmp_path):
    folder = tmp_path / "root" / "cifar-10-batches-py"
    folder.mkdir(parents=True)
    for number, name in enumerate([*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]):
        rows = slice(2 * number, 2 * number + 2)
        batch = {
            "data": IMAGES[rows].transpose(0, 3, 1, 2).reshape(2, -1),
            "labels": LABELS[rows].tolist(),
        }
        (folder / name).write_bytes(pickle.dumps(batch, protocol=2))
    with tarfile.open(tmp_path / CIFAR10.filename, "w:gz") as archive:
        archive.add(folder, folder.name)
    np.savez(
        tmp_path / "all.npz",
        x_train=IMAGES[:10],
        y_train=LABELS[:10],
        x_test=IMAGES[10:],
        y_test=LABELS[10:],
    )
    return {
        "root": folder.parent,
        "folder": folder,
        "archive": tmp_path / CIFAR10.filename,
        "npz": tmp_path / "all.npz",
    }


@pytest.mark.parametrize("form", ["root", "folder", "archive", "npz"])
def test_every_form_is_imported(sources, form, tmp_path):
    install(tmp_path / "data" / "cifar10.npz", sources[form])
    arrays = read(tmp_path / "data" / "cifar10.npz")
    assert np.array_equal(np.concatenate([arrays["x_train"], arrays["x_test"]]), IMAGES)
    assert [*arrays["y_train"], *arrays["y_test"]] == LABELS.tolist()


@pytest.mark.parametrize("form", ["archive", "npz"])
def test_a_damaged_source_is_named_and_leaves_the_good_copy(sources, form, tmp_path):
    target = tmp_path / "cifar10.npz"
    install(target, sources[form])
    content = bytearray(sources[form].read_bytes())
    content[len(content) // 2] ^= 1
    sources[form].write_bytes(content)
    with pytest.raises(InputError, match=r"damaged.*nnag data cifar10"):
        install(target, sources[form])
    assert np.array_equal(read(target)["x_test"], IMAGES[10:])


def test_a_pickle_of_anything_but_arrays_is_refused(sources):
    (sources["folder"] / "test_batch").write_bytes(pickle.dumps(print))
    with pytest.raises(InputError, match=r"builtins\.print, which is no image data"):
        read(sources["folder"])


@pytest.mark.slow
def test_two_at_once_download_once(sources, tmp_path, monkeypatch):
    requests = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    with http.server.HTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(
            CIFAR10, "url", f"http://127.0.0.1:{server.server_port}/{CIFAR10.filename}"
        )
        with pytest.raises(
            InputError, match="download of CIFAR-10 failed"
        ):  # the official checksum
            install(tmp_path / "data" / "cifar10.npz")
        monkeypatch.setattr(
            CIFAR10, "tgz_md5", hashlib.md5(sources["archive"].read_bytes()).hexdigest()
        )
        for_one_download = len(requests)
        with ThreadPoolExecutor() as pool:
            results = list(pool.map(install, [tmp_path / "data" / "cifar10.npz"] * 2))
        server.shutdown()
    assert [len(each["y_train"]) for each in results] == [10, 10]
    assert len(requests) == 2 * for_one_download
