"""Record a release: its public surface, and a workspace that it has made.

    PYTHONPATH=CHECKOUT python tests/releases/record.py

CHECKOUT holds the release. This writes `surface.json` and `workspace.tar.xz` into a folder beside
this file, named after the version. The tests here then hold all later code to both.
"""

import contextlib
import json
import os
import shutil
import signal
import sqlite3
import tarfile
import tempfile
import threading
import time
from pathlib import Path

import surface

import nnag
import tuning
from tuning.running.runtime import ray_runtime

HERE = Path(__file__).parent.resolve()
UNFINISHED = "network.yaml"


def main():
    target = HERE / nnag.__version__
    if target.exists():
        raise SystemExit(f"{target} exists. A release is recorded once.")
    described = surface.new_surface()
    surface.add_interface(described)
    folder = tempfile.mkdtemp(prefix="nnag-")  # it stays if anything fails
    with contextlib.chdir(folder):
        files = [file.name for file in (HERE / "project").iterdir() if file.is_file()]
        for name in files:
            shutil.copy(HERE / "project" / name, name)
        sweeps = sorted(name for name in files if name.endswith(".yaml"))
        with ray_runtime(None):
            for sweep in sweeps:
                if sweep != UNFINISHED:
                    tuning.run_sweep(sweep)
        can_checkpoint_sooner = "resources.checkpoint" in described["offered"]["sweep file"]
        run_until_checkpoint({"resources.checkpoint": 0} if can_checkpoint_sooner else {})
        surface.add_outputs(described)
        exports = {name: json.loads(surface.output_of("export", name, "--json")) for name in sweeps}
        Path("exports.json").write_text(json.dumps(exports))
        shrink(Path(".nnag"))
        target.mkdir()
        write_surface(described, target / "surface.json")
        with tarfile.open(target / "workspace.tar.xz", "w:xz") as archive:
            for name in (".nnag", "exports.json", *files):
                archive.add(name, filter=without_owner)
    shutil.rmtree(folder)


def run_until_checkpoint(overrides):
    """Run the network until it hangs in its second epoch, and cancel it as a scheduler would."""

    def cancel():
        query = "select 1 from nnag_files where sweep = 'network' and kind = 'checkpoint'"
        with contextlib.closing(sqlite3.connect(".nnag/sweeps.db")) as store:
            while not store.execute(query).fetchall():
                time.sleep(0.2)
        time.sleep(5)  # for the first epoch to reach MLflow
        os.kill(os.getpid(), signal.SIGTERM)

    os.environ["NNAG_TEST_RECORDER"] = str(os.getpid())
    threading.Thread(target=cancel, daemon=True).start()
    with contextlib.suppress(KeyboardInterrupt):
        tuning.run_sweep(UNFINISHED, overrides=overrides)
    del os.environ["NNAG_TEST_RECORDER"]


def shrink(workspace):
    """Empty the reports and the pictures, which are large and which nnag never reads."""
    shutil.rmtree(workspace / "cache", ignore_errors=True)
    for pattern in ("*.html", "*.png", "*.webp"):
        for file in workspace.rglob(pattern):
            file.write_bytes(b"")
    for file in workspace.glob("*.db"):
        with contextlib.closing(sqlite3.connect(file)) as database:
            database.execute("vacuum")
            database.execute("pragma wal_checkpoint(truncate)")


def without_owner(member):
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return member


def write_surface(described, file):
    """Write one line for each subject, so that the file can be searched."""
    parts = []
    for part, subjects in described.items():
        lines = [
            f"    {json.dumps(subject)}: {json.dumps(facts, ensure_ascii=False)}"
            for subject, facts in subjects.items()
        ]
        parts.append(f'  "{part}": {{\n' + ",\n".join(lines) + "\n  }")
    file.write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    main()
