"""Bytes to text, for every text file that nnag reads."""

import codecs
import unicodedata
from pathlib import Path

from nnag.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> str:
    """UTF-8, -16 or -32, with or without a mark, or else Windows-1252. Lines end in \\n."""
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        # Windows-1252 text is hardly ever valid UTF-8 by chance, so this is a mixture or damage.
        if error.encoding != "utf-8" or _mostly_utf8(data):
            line = data[: error.start].count(b"\n") + 1
            raise InputError(
                f"line {line} has bytes that are not {error.encoding}, unlike the rest. "
                "Retype that line, and save the file as UTF-8."
            ) from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("it is not text in a known encoding. Save it as UTF-8.")
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    return unicodedata.normalize("NFC", text.replace("\r", "\n").rstrip("\x1a"))


def _mostly_utf8(data: bytes) -> bool:
    text = data.decode(errors="replace")
    accents = len(text) - len(text.encode("ascii", errors="ignore"))
    return accents >= 2 * text.count("\ufffd")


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
