"""Read, check and install CIFAR-10."""

import io
import os
import pickle
import tarfile
import tempfile
from pathlib import Path, PurePosixPath
from typing import BinaryIO

import numpy as np
from filelock import FileLock

from nnag.errors import InputError

Arrays = dict[str, np.ndarray]
_KEYS = ("x_train", "y_train", "x_test", "y_test")
_BATCHES = {"train": [f"data_batch_{n}" for n in range(1, 6)], "test": ["test_batch"]}
_NAMES = {name for names in _BATCHES.values() for name in names}
_REMEDY = "Run `nnag data cifar10` to download it, or `nnag data cifar10 --from PATH` to import it."


def read(path: Path) -> Arrays:
    """From an .npz, the official Python archive, or the folder that it unpacks to."""
    if not path.exists():
        raise InputError(f"There is no CIFAR-10 data at {path}. {_REMEDY}")
    try:
        arrays = _read_any(path)
        for split in _BATCHES:
            arrays[f"y_{split}"] = _checked_labels(arrays[f"x_{split}"], arrays[f"y_{split}"])
    except Exception as error:  # tar, gzip, zip, pickle and NumPy each have errors of their own
        raise InputError(f"The CIFAR-10 data at {path} is damaged ({error}). {_REMEDY}") from error
    return arrays


def install(target: Path, source: Path | None = None) -> Arrays:
    """Put a checked copy at `target`. With no source, a sound copy that is there already stays."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{target}.lock"), tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        if source is None:
            try:
                return read(target)
            except InputError:
                source = _download(Path(scratch))
        arrays = read(source)
        partial = Path(scratch, target.name)
        with partial.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    return arrays


def _download(folder: Path) -> Path:
    from torchvision.datasets import CIFAR10
    from torchvision.datasets.utils import download_url

    try:
        download_url(CIFAR10.url, folder, CIFAR10.filename, CIFAR10.tgz_md5)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"The download of CIFAR-10 failed ({error}). Try again, or fetch {CIFAR10.url} "
            "another way and run `nnag data cifar10 --from PATH`."
        ) from error
    return folder / CIFAR10.filename


def _read_any(path: Path) -> Arrays:
    if path.is_dir():
        folder = path if (path / "test_batch").exists() else path / "cifar-10-batches-py"
        files = {name: (folder / name).read_bytes() for name in _NAMES}
    else:
        with path.open("rb") as file:
            is_zip = file.read(2) == b"PK"
            file.seek(0)
            if is_zip:
                with np.load(file, allow_pickle=False) as stored:
                    return {key: stored[key] for key in _KEYS}
            if not tarfile.is_tarfile(file):
                raise ValueError("it is neither an .npz nor a tar archive")
            files = _archive_members(file)
    if missing := sorted(_NAMES - files.keys()):
        raise ValueError(f"it lacks {missing[0]}")
    arrays = {}
    for split, names in _BATCHES.items():
        batches = [_ArraysOnly(io.BytesIO(files[name]), encoding="latin1").load() for name in names]
        images = np.concatenate([batch["data"] for batch in batches]).reshape(-1, 3, 32, 32)
        arrays[f"x_{split}"] = np.ascontiguousarray(images.transpose(0, 2, 3, 1))
        arrays[f"y_{split}"] = np.concatenate([batch["labels"] for batch in batches])
    return arrays


def _archive_members(file: BinaryIO) -> dict[str, bytes]:
    files = {}
    with tarfile.open(fileobj=file) as archive:
        for member in archive:
            name = PurePosixPath(member.name).name
            if name in _NAMES and (content := archive.extractfile(member)):
                files[name] = content.read()
        while archive.fileobj.read(2**20):  # gzip compares its checksum only at the very end
            pass
    return files


class _ArraysOnly(pickle.Unpickler):
    """The official batches are pickles. This builds their arrays, and runs nothing else."""

    def find_class(self, module: str, name: str) -> object:
        module = module.replace("numpy.core", "numpy._core")
        if (module, name) not in {
            ("numpy._core.multiarray", "_reconstruct"),
            ("numpy", "ndarray"),
            ("numpy", "dtype"),
            ("_codecs", "encode"),
        }:
            raise pickle.UnpicklingError(f"it holds a {module}.{name}, which is no image data")
        return super().find_class(module, name)


def _checked_labels(images: np.ndarray, labels: np.ndarray) -> np.ndarray:
    if images.dtype != np.uint8 or images.shape[1:] != (32, 32, 3) or not len(images):
        raise ValueError(f"images are {images.dtype} {images.shape}, not uint8 (N, 32, 32, 3)")
    if labels.size != len(images) or not np.isin(labels, range(10)).all():
        raise ValueError("there must be one label from 0 to 9 for each image")
    return labels.reshape(-1).astype(np.uint8)
