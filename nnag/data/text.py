"""Bytes to text, for every text file that nnag reads."""

import codecs
import io
import re
import unicodedata
from pathlib import Path

from nnag.errors import InputError

_BLOCK = 2**24
# Composing accents takes a time that is quadratic in their number, so it is done piece by piece.
_PIECE = re.compile(r".{1,300}[^\x00-\x7f]{0,300}", re.DOTALL)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> str:
    """UTF-8, -16 or -32, with or without a mark, or else Windows-1252. Lines end in \\n."""
    return as_utf8(data).decode()


def as_utf8(data: bytes) -> bytes:
    """What `decode` gives, but as bytes, which for a large file take far less memory."""
    encoding = _encoding(data)
    if encoding != "utf-8" or not data.isascii():
        data = _recoded(data, encoding)
    if (place := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, place) + 1
        raise InputError(
            f"it is not text in a known encoding, since line {line} has a zero byte. "
            "Save it as UTF-8, or retype that line."
        )
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x1a")


def _recoded(data: bytes, encoding: str) -> bytes:
    try:
        return _in_blocks(data, encoding, errors="strict")
    except UnicodeDecodeError:
        pass
    # Windows-1252 text is hardly ever valid UTF-8 by chance, so such text is a mixture or damage.
    if encoding == "utf-8" and not _mostly_utf8(data):
        return _in_blocks(data, "cp1252", errors="replace")
    marked = _in_blocks(data, encoding, errors="backslashreplace")
    replaced = _in_blocks(data, encoding, errors="replace")
    pairs = zip(io.BytesIO(marked), io.BytesIO(replaced), strict=True)
    line = next(number for number, (one, other) in enumerate(pairs, start=1) if one != other)
    raise InputError(
        f"line {line} has bytes that are not {encoding}, unlike the rest. "
        "Retype that line, and save the file as UTF-8."
    )


def _in_blocks(data: bytes, encoding: str, errors: str) -> bytes:
    text, recoded = io.TextIOWrapper(io.BytesIO(data), encoding, errors, newline=""), io.BytesIO()
    while block := text.read(_BLOCK) + text.readline():
        for piece in _PIECE.findall(block.replace("\ufeff", "")):
            recoded.write(unicodedata.normalize("NFC", piece).encode())
    return recoded.getvalue()


def _mostly_utf8(data: bytes) -> bool:
    accents = faults = 0
    for start in range(0, len(data), _BLOCK):
        text = data[start : start + _BLOCK].decode(errors="replace")
        accents += len(text) - len(text.encode("ascii", errors="ignore"))
        faults += text.count("\ufffd")
    return accents >= 2 * faults


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:1024]
    if head.count(0) > len(head) // 4:  # UTF-16 without a mark: every other byte of ASCII is 0
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def existing_form(path: Path) -> Path:
    """The path as the disk spells it. Systems differ in their accents and their slashes."""
    spellings = [str(path), str(path).replace("\\", "/")]
    forms = [unicodedata.normalize(form, text) for text in spellings for form in ("NFC", "NFD")]
    return next((Path(form) for form in (str(path), *forms) if Path(form).exists()), path)
