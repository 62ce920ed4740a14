"""The folder that goes with a job: the sweep, the user's modules, and its data or where to get it.

The submitter writes it with `Bundle`, and the job reads it with `open_bundle`.
"""

import copy
import json
import os
import socket
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nnag.errors import InputError
from tuning.core.chunked_files import ChunkedFiles
from tuning.core.locations import Locations
from tuning.planning.plan import AnyPlan
from tuning.planning.script_files import script_files, with_relative_paths
from tuning.running.planner.planner import Planner
from tuning.sweepfile.document import Document
from tuning.sweepfile.loading import AnySweepFile, MultiTaskFile, SweepFile, checked_sweep
from tuning.sweepfile.mistakes import KeyPath
from tuning.sweepfile.stored import as_stored_sweep
from tuning.usercode.bundle import CodeBundle, code_defines_task
from tuning.usercode.faults import lacks_file
from tuning.usercode.importing import add_to_path
from tuning.usercode.location import CodeLocation
from tuning.usercode.script_files import ScriptFiles

MOST_BYTES = 100 * 2**20  # that Ray's job port takes
_BYTES_FOR_AN_ENTRY = 500  # of the zip file that Ray makes
_SWEEP, _UPLOAD, _FILES, _DATA = "sweep.json", "upload", "files", "nnag_data"


class Bundle:
    """Fills a folder for Ray to send. `close` writes its last file."""

    def __init__(
        self, sweep: AnySweepFile, folder: Path, code: Mapping[str, CodeBundle | None] | None = None
    ) -> None:
        """`code` has that of each task's plan, which knows the modules that are loaded by name."""
        self.folder, self._tasks = folder, sweep.tasks
        self._tree = copy.deepcopy(sweep.document.tree)
        self._origin: dict[str, object] = {"edition": sweep.edition, "overrides": sweep.overrides}
        self._sweep_folder = Path(_FILES)  # what stands for the sweep file's folder
        self._import_folders: list[str] = []
        self._data_sets = 0
        needed = {
            label: script_files(task) or (code or {}).get(label) or CodeBundle.of(task)
            for label, task in sweep.tasks.items()
        }
        if roots := [files.root for files in needed.values() if files]:
            root = Path(os.path.commonpath(roots))
            for label, files in needed.items():
                if files:
                    self._add_files(sweep.tasks[label], files, root)
        if self._room() < 0:
            raise InputError(
                f"The sweep's modules are over the {MOST_BYTES >> 20} MiB that Ray takes with a "
                "job. Install the large ones on the cluster's nodes."
            )

    def has_room_for(self, data: ChunkedFiles) -> bool:
        """Tell whether Ray would still take the folder with this data in it."""
        entries = len(data.files) + len(data.folders)
        return data.size + entries * _BYTES_FOR_AN_ENTRY < self._room()

    def add_data(self, data: ChunkedFiles, tasks: Sequence[str] = ("",)) -> None:
        """Copy the data in, and make the `data` of these tasks name the copy."""
        copied = Path(_DATA + self._next_suffix(), data.path.name)
        for label in tasks:
            path = os.path.relpath(copied, self._sweep_folder)
            _set(self._tree, self._tasks[label].document.origin_of(("task", "data")), path)
        replace(data, path=self.folder / copied).unpack(data.part)

    def add_upload(self, data: ChunkedFiles, run_id: str, tasks: Sequence[str] = ("",)) -> None:
        """Name the MLflow run in which the data of these tasks waits."""
        upload = {"run": run_id, "name": data.path.name, "parcel": data.to_json(), "tasks": tasks}
        (self.folder / f"{_UPLOAD}{self._next_suffix()}.json").write_text(json.dumps(upload))

    def close(self) -> None:
        """Write the sweep itself, with its paths as they are inside the folder."""
        named = {label: task.spec.task.data for label, task in self._tasks.items()}
        sweep = {
            "tree": self._tree,
            "folder": self._sweep_folder.as_posix(),
            "import_folders": list(dict.fromkeys(self._import_folders)),
            "origin": self._origin | ({"data_as_named": named[""]} if "" in named else {}),
            "data_as_named": named,
        }
        (self.folder / _SWEEP).write_text(json.dumps(sweep))

    def _next_suffix(self) -> str:
        """Keep the data sets apart, since two may have the same name."""
        self._data_sets += 1
        return f"-{self._data_sets}" if self._data_sets > 1 else ""

    def _add_files(self, task: SweepFile, files: ScriptFiles | CodeBundle, root: Path) -> None:
        """Copy one task's files to where they lie below the root of all the tasks' files."""
        inside = Path(_FILES, files.root.relative_to(root))
        files.write(self.folder / inside)
        if isinstance(files, CodeBundle):
            self._import_folders += [(inside / each).as_posix() for each in files.import_folders]
            self._sweep_folder = inside / task.folder.relative_to(files.root)
        else:
            self._sweep_folder = inside / files.folder
            if run := task.document.tree["task"].get("run"):
                place = task.document.origin_of(("task", "run"))
                _set(self._tree, place, with_relative_paths(run, files))
        for key, reference in task.code.items():
            location = CodeLocation.of(reference, task.folder)
            if location.file and Path(reference).is_absolute():
                relative = f"{os.path.relpath(location.file, task.folder)}:{location.name}"
                _set(self._tree, task.document.origin_of(key), relative)

    def _room(self) -> int:
        used = sum(path.stat().st_size + _BYTES_FOR_AN_ENTRY for path in self.folder.rglob("*"))
        return MOST_BYTES - used - len(json.dumps(self._tree))


def open_bundle(
    folder: Path, name: str, locations: Locations, planner: Planner | None = None
) -> AnyPlan:
    """Plan the sweep that a job has brought to the cluster's head."""
    sent = json.loads((folder / _SWEEP).read_text())
    tree = sent["tree"]
    sweep_folder = folder / sent["folder"]
    sweep_folder.mkdir(parents=True, exist_ok=True)
    add_to_path(folder / inside for inside in sent["import_folders"])
    uploads = {}
    for file in sorted(folder.glob(f"{_UPLOAD}*.json")):
        upload = json.loads(file.read_text())
        path = _fetch_upload(upload, folder, locations)
        for label in upload.get("tasks", [""]):
            uploads[label] = path
            _set(tree, ("tasks", label, "data") if label else ("task", "data"), str(path))
    sweep = checked_sweep(Document.from_python(tree, name), sweep_folder)
    if isinstance(sweep, MultiTaskFile):
        named = sent["data_as_named"]
        tasks = {key: replace(task, data_as_named=named[key]) for key, task in sweep.tasks.items()}
        sweep = replace(sweep, tasks=tasks)
    sweep = as_stored_sweep(replace(sweep, **sent.get("origin", {})), locations)
    for task in sweep.tasks.values():
        if (data := task.spec.task.data) and not task.path(data).exists():
            key = ".".join(map(str, task.document.origin_of(("task", "data"))))
            raise InputError(
                f"{key}: there is nothing at {task.path(data)} on the cluster's head "
                f"({socket.gethostname()}). Correct the path, or copy the data there."
            )
    try:
        return (planner or Planner(locations, will_run=False)).plan(sweep, uploads)
    except InputError as error:
        if any(map(code_defines_task, sweep.tasks.values())) and lacks_file(error):
            raise InputError(
                f"{error} Only Python modules and task.data are sent to the cluster. Put the file "
                "in the folder that task.data names, which the factory gets as its argument."
            ) from error
        raise


def _set(tree: dict[str, Any], path: KeyPath, value: object) -> None:
    holder: Any = tree
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] = value


def _fetch_upload(upload: dict[str, Any], folder: Path, locations: Locations) -> Path:
    from tuning.cluster.uploads import download
    from tuning.tracking.connection import Tracking

    chunked = ChunkedFiles.from_json(upload["parcel"], Path(upload["name"]))
    # Beside the jobs' folders: one copy serves every sweep, and goes when Ray's own files do.
    chunked = replace(
        chunked, path=folder.parent / f"nnag_data_{chunked.digest[:32]}" / chunked.path
    )
    download(Tracking(locations), upload["run"], chunked)
    return chunked.path
