"""ARFF, the format of Weka and OpenML: a declaration of each column, and then CSV."""

import re

from nnag.data.layout import Layout
from nnag.data.options import Remarks
from nnag.data.splitting import Dialect, split
from nnag.data.table import Places, Table
from nnag.errors import InputError

_ATTRIBUTE = re.compile(
    r"""^[ \t]*@attribute\s+('(?:\\.|[^'\\\n])*'|"(?:\\.|[^"\\\n])*"|[^\s{]+)\s*(\{|\w+)""",
    re.IGNORECASE | re.MULTILINE,
)
_COMMENT = re.compile(
    rb"""^((?:[^'"%\n]++|'(?:\\.|[^'\\\n])*+'|"(?:\\.|[^"\\\n])*+")*+)%.*""", re.MULTILINE
)
_NUMERIC = ("numeric", "real", "integer")


def looks_like_arff(data: bytes) -> bool:
    """Whether the first line that is no comment declares a relation."""
    return bool(re.match(rb"(?i)(?:\s++|%.*+)*+@(relation|attribute)\s", data))


def read_arff(data: bytes, remarks: Remarks) -> Table:
    """Each column that is not declared as numeric holds categories, even if they are digits."""
    start = re.search(rb"(?im)^[ \t]*@data\b.*", data)
    header = data[: start.start()].decode() if start else ""
    declared = [(name.strip("'\""), kind.lower()) for name, kind in _ATTRIBUTE.findall(header)]
    if not start or len(declared) < 2:
        raise InputError("it is ARFF, but lacks its @attribute lines or its @data line. Add them.")
    if data.find(b"%", start.end()) >= 0:
        data = data[: start.end()] + _COMMENT.sub(rb"\1", data[start.end() :])
    head = data[start.end() : start.end() + 2**20]
    if head.lstrip().startswith(b"{") or any(kind == "relational" for _, kind in declared):
        raise InputError(
            "it is sparse or relational ARFF, which nnag does not read. "
            "Save it from Weka as LIBSVM or CSV."
        )
    # Weka writes single quotes and commas, but the format allows others.
    has_double_quotes = re.search(rb'(?m)(^|[,\t]) ?"', head)
    delimiter = "," if b"," in head or not head.strip() else "\t" if b"\t" in head else " "
    dialect = Dialect(delimiter, '"' if has_double_quotes else "'", escape="\\")
    layout = Layout(skipped=header.count("\n") + 1, width=len(declared))
    columns, lines = split(data, dialect, layout, remarks)
    remarks.notes.append("Read as ARFF.")
    categories = frozenset(i for i, (_, kind) in enumerate(declared) if kind not in _NUMERIC)
    names = [name for name, _ in declared]
    return Table(columns, names, Places(lines, "line"), categories=categories, decimal=".")
