"""What `record.py` has kept of each release."""

import json
import tarfile
from pathlib import Path

HERE = Path(__file__).parent
RELEASES = sorted(file.parent.name for file in HERE.glob("*/surface.json"))


def surface_of(release):
    return json.loads((HERE / release / "surface.json").read_text())


def unpack(release, folder):
    """Put the release's workspace into a folder, with the sweep files that it was made from."""
    with tarfile.open(HERE / release / "workspace.tar.xz") as archive:
        archive.extractall(folder, filter="data")
