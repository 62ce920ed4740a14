"""The folder that goes with a job: the sweep, the user's modules, and its data or where to get it.

The submitter writes it with `Bundle`, and the job reads it with `open_bundle`.
"""

import copy
import functools
import json
import operator
import os
import socket
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from nnag.errors import InputError
from tuning.core.chunked_files import ChunkedFiles
from tuning.core.locations import Locations
from tuning.planning.checking import make_plan
from tuning.planning.plan import Plan
from tuning.planning.script_files import script_files, with_relative_paths
from tuning.sweepfile.document import Document
from tuning.sweepfile.loading import SweepFile, checked_sweep
from tuning.sweepfile.stored import as_stored_sweep
from tuning.usercode.bundle import CodeBundle, code_defines_task
from tuning.usercode.faults import lacks_file
from tuning.usercode.importing import add_to_path
from tuning.usercode.location import CodeLocation
from tuning.usercode.script_files import ScriptFiles

MOST_BYTES = 100 * 2**20  # that Ray's job port takes
_BYTES_FOR_AN_ENTRY = 500  # of the zip file that Ray makes
_SWEEP, _UPLOAD, _FILES, _DATA = "sweep.json", "upload.json", "files", "nnag_data"


class Bundle:
    """Fills a folder for Ray to send. `close` writes its last file."""

    def __init__(self, sweep: SweepFile, folder: Path, code: CodeBundle | None = None) -> None:
        """`code` is a plan's, which knows the modules that are loaded by their names."""
        self.folder = folder
        self._tree = copy.deepcopy(sweep.document.tree)
        self._origin: dict[str, object] = {"edition": sweep.edition, "overrides": sweep.overrides}
        self._origin["data_as_named"] = sweep.spec.task.data
        self._sweep_folder = Path(_FILES)  # what stands for the sweep file's folder
        self._import_folders: list[str] = []
        if files := script_files(sweep):
            self._add_script(sweep, files)
        elif code := code or CodeBundle.of(sweep):
            self._add_code(sweep, code)
        if self._room() < 0:
            raise InputError(
                f"The sweep's modules are over the {MOST_BYTES >> 20} MiB that Ray takes with a "
                "job. Install the large ones on the cluster's nodes."
            )

    def has_room_for(self, data: ChunkedFiles) -> bool:
        """Tell whether Ray would still take the folder with this data in it."""
        entries = len(data.files) + len(data.folders)
        return data.size + entries * _BYTES_FOR_AN_ENTRY < self._room()

    def add_data(self, data: ChunkedFiles) -> None:
        """Copy the data in, and make `task.data` name the copy."""
        self._tree["task"]["data"] = os.path.relpath(
            Path(_DATA, data.path.name), self._sweep_folder
        )
        replace(data, path=self.folder / _DATA / data.path.name).unpack(data.part)

    def add_upload(self, data: ChunkedFiles, run_id: str) -> None:
        """Name the MLflow run in which the data waits."""
        upload = {"run": run_id, "name": data.path.name, "parcel": data.to_json()}
        (self.folder / _UPLOAD).write_text(json.dumps(upload))

    def close(self) -> None:
        """Write the sweep itself, with its paths as they are inside the folder."""
        sweep = {
            "tree": self._tree,
            "folder": self._sweep_folder.as_posix(),
            "import_folders": self._import_folders,
            "origin": self._origin,
        }
        (self.folder / _SWEEP).write_text(json.dumps(sweep))

    def _add_script(self, sweep: SweepFile, files: ScriptFiles) -> None:
        files.write(self.folder / _FILES)
        self._sweep_folder /= files.folder
        if run := self._tree["task"].get("run"):
            self._tree["task"]["run"] = with_relative_paths(run, files)
        self._make_references_relative(sweep)

    def _add_code(self, sweep: SweepFile, code: CodeBundle) -> None:
        code.write(self.folder / _FILES)
        self._import_folders = [Path(_FILES, folder).as_posix() for folder in code.import_folders]
        self._sweep_folder /= sweep.folder.relative_to(code.root)
        self._make_references_relative(sweep)

    def _make_references_relative(self, sweep: SweepFile) -> None:
        for (*parents, key), reference in sweep.code.items():
            location = CodeLocation.of(reference, sweep.folder)
            if location.file and Path(reference).is_absolute():
                holder = functools.reduce(operator.getitem, parents, self._tree)
                holder[key] = f"{os.path.relpath(location.file, sweep.folder)}:{location.name}"

    def _room(self) -> int:
        used = sum(path.stat().st_size + _BYTES_FOR_AN_ENTRY for path in self.folder.rglob("*"))
        return MOST_BYTES - used - len(json.dumps(self._tree))


def open_bundle(
    folder: Path,
    name: str,
    locations: Locations,
    plan: Callable[[SweepFile, Path | None], Plan] | None = None,
) -> Plan:
    """Plan the sweep that a job has brought to the cluster's head, by default in this process."""
    sent = json.loads((folder / _SWEEP).read_text())
    tree = sent["tree"]
    sweep_folder = folder / sent["folder"]
    sweep_folder.mkdir(parents=True, exist_ok=True)
    add_to_path(folder / inside for inside in sent["import_folders"])
    uploaded = _fetch_upload(folder, locations) if (folder / _UPLOAD).exists() else None
    if uploaded:
        tree["task"]["data"] = str(uploaded)
    sweep = checked_sweep(Document.from_python(tree, name), sweep_folder)
    sweep = as_stored_sweep(replace(sweep, **sent.get("origin", {})), locations)
    if (named := sweep.spec.task.data) and not sweep.path(named).exists():
        raise InputError(
            f"task.data: there is nothing at {sweep.path(named)} on the cluster's head "
            f"({socket.gethostname()}). Correct the path, or copy the data there."
        )
    try:
        if plan:
            return plan(sweep, uploaded)
        return replace(make_plan(sweep, locations), uploaded=uploaded)
    except InputError as error:
        if code_defines_task(sweep) and lacks_file(error):
            raise InputError(
                f"{error} Only Python modules and task.data are sent to the cluster. Put the file "
                "in the folder that task.data names, which the factory gets as its argument."
            ) from error
        raise


def _fetch_upload(folder: Path, locations: Locations) -> Path:
    from tuning.cluster.uploads import download
    from tuning.tracking.connection import Tracking

    upload = json.loads((folder / _UPLOAD).read_text())
    chunked = ChunkedFiles.from_json(upload["parcel"], Path(upload["name"]))
    # Beside the jobs' folders: one copy serves every sweep, and goes when Ray's own files do.
    chunked = replace(
        chunked, path=folder.parent / f"nnag_data_{chunked.digest[:32]}" / chunked.path
    )
    download(Tracking(locations), upload["run"], chunked)
    return chunked.path
