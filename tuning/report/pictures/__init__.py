"""PNG files, drawn by Matplotlib: a run against its bounds, and the comparison."""

import importlib
import os
from pathlib import Path


def load_matplotlib(cache: Path) -> None:
    """Import Matplotlib. Unless the user has a folder for it, its list of fonts goes to `cache`."""
    homes = [
        Path("~/.matplotlib"),
        Path(os.environ.get("XDG_CONFIG_HOME", "~/.config"), "matplotlib"),
    ]
    is_set_up = "MPLCONFIGDIR" in os.environ or any(home.expanduser().is_dir() for home in homes)
    if not is_set_up:
        os.environ["MPLCONFIGDIR"] = str(cache)
    try:
        importlib.import_module("matplotlib.font_manager")
    finally:
        if not is_set_up:
            del os.environ["MPLCONFIGDIR"]
