"""Unpack a file, and tell its format from its content."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from enum import Enum, auto
from pathlib import Path, PurePosixPath
from typing import IO

from nnag.data.options import MOST_BYTES
from nnag.errors import InputError, listed


class Format(Enum):
    """What nnag reads."""

    TEXT = auto()  # CSV, TSV, ARFF or LIBSVM
    PARQUET = auto()
    NPZ = auto()
    XLSX = auto()


_OPENERS: dict[bytes, Callable[..., IO[bytes] | io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_AS_CSV = "Save the table as CSV."
_UNPACK = "Unpack it, and name the data file that is inside."
# How each format begins, its name, and the way to one that nnag reads.
_OTHER_FORMATS = (
    (
        rb'[\s\[]*\{\s*["}]|\s*\[\s*\[|\s*\[ *[-\d"][^\]\n]*,[^\]\n]*,[^\]\n]*\],?\n',
        "JSON",
        "Save it as CSV: pandas.read_json(file).to_csv('data.csv', index=False), "
        "with lines=True in read_json if each line is a record.",
    ),
    (
        rb"(?i)\s*<(!doctype|html|table)[ >]",
        "a web page",
        "Download the raw file, or save it as CSV.",
    ),
    (rb"\s*<\?xml", "XML", _AS_CSV),
    (rb"version https://git-lfs", "a Git LFS pointer to the data", "Run `git lfs pull`."),
    (rb"\x93NUMPY", "a single NumPy array", "Save two: numpy.savez(file, X=…, y=…)."),
    (rb"\x80[\x02-\x05]", "a Python pickle", "Load it in Python, and save it as CSV or .npz."),
    (
        rb"\xd0\xcf\x11\xe0",
        "an old .xls file, or an Office file with a password",
        "Save it as .xlsx or CSV, without a password.",
    ),
    (rb"\x89HDF", "HDF5", "Save the arrays with numpy.savez(file, X=…, y=…)."),
    (rb"MATLAB \d\.\d MAT", "a MATLAB file", "Save the table as CSV, with writematrix."),
    (rb"RD[XA]\d\n|X\n\x00", "an R data file", "Save the table with write.csv."),
    (rb"(ARROW1|FEA1)\x00", "a Feather file", "Save the table as Parquet."),
    (rb"SQLite format", "an SQLite database", _AS_CSV),
    (rb"\$FL[23]@", "an SPSS file", _AS_CSV),
    (rb"(?s)<stata_dta>|[qrs][\x01\x02]\x01\x00...", "a Stata file", _AS_CSV),
    (rb"\x00{12}\xc2\xea\x81\x60", "a SAS file", _AS_CSV),
    (rb"%PDF-", "a PDF document", _AS_CSV),
    (rb"\x89PNG|\xff\xd8\xff", "an image", "For images, use a task of the kind torch."),
    (rb"(?s).{257}ustar(  )?\x00", "a tar archive", _UNPACK),
    (rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ", "compressed twice", _UNPACK),
    (rb"7z\xbc\xaf", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _UNPACK),
)
# Formats that are zip archives, by a file that each has inside.
_OTHER_ARCHIVES = {
    "content.xml": "it is an OpenDocument file. Save it as .xlsx or CSV.",
    "workbook.bin": "it is an .xlsb workbook. Save it as .xlsx or CSV.",
    "document.xml": f"it is a Word document. {_AS_CSV}",
    "data.pkl": "it is a torch file. Save the arrays with numpy.savez(file, X=…, y=…).",
}
_NO_DATA = re.compile(
    r"(.*/)?(\.[^/]*|(readme|licen[cs]e)(\.\w+)?)|.*(/|\.(md|names|pdf))", re.IGNORECASE
)


def unpack(path: Path) -> tuple[Format, bytes]:
    """The file's format and content, out of a .gz, .bz2, .xz or .zip if it comes in one."""
    with path.open("rb") as file:
        magic = file.read(8)
    opener = next((each for start, each in _OPENERS.items() if magic.startswith(start)), open)
    _check_size(path.stat().st_size)
    with opener(path, "rb") as file:
        data = file.read(MOST_BYTES + 1)
    _check_size(len(data))
    if (found := _format(data)) is None:
        data = _only_member(data)
        if (found := _format(data)) is None:
            raise InputError(f"it is a zip archive inside a zip archive. {_UNPACK}")
    return found, data


def refuse_other_formats(data: bytes) -> None:
    """Name a format that nnag knows but does not read, lest it pass for a broken CSV file."""
    for beginning, name, remedy in _OTHER_FORMATS:
        if re.match(beginning, data[:1024]):
            raise InputError(f"it is {name}, which nnag does not read. {remedy}")


def _format(data: bytes) -> Format | None:
    """None for a plain zip archive."""
    if data.startswith(b"PAR1\x15"):
        return Format.PARQUET
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        refuse_other_formats(data)
        return Format.TEXT
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return Format.XLSX
    if members and all(member.endswith(".npy") for member in members):
        return Format.NPZ
    for member in members:
        if refusal := _OTHER_ARCHIVES.get(PurePosixPath(member).name):
            raise InputError(refusal)
    return None


def _only_member(data: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [each for each in archive.infolist() if not _NO_DATA.fullmatch(each.filename)]
        if len(members) != 1:
            names = listed(each.filename for each in members) or "no data file"
            raise InputError(f"it is a zip archive with {names}. Unzip it, and name one data file.")
        _check_size(members[0].file_size)
        try:
            return archive.read(members[0])
        except RuntimeError:  # also zipfile's NotImplementedError
            raise InputError(
                "it is a zip archive with a password, or with a rare compression. Unzip it."
            ) from None


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"it is over the limit of {MOST_BYTES >> 30} GB. Use a sample of the rows."
        )
