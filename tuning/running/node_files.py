"""The user's files that a worker needs, for nodes that share no file system with the driver."""

import hashlib
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path

import ray
from filelock import FileLock

from nnag.networks.isolation.own_code import is_installed
from tuning.core.chunked_files import ChunkedFiles
from tuning.planning.modules import OwnModules, forget_imports
from tuning.planning.plan import Plan
from tuning.planning.scripts import SiblingFinder
from tuning.sweepfile.schema import TorchSpec

_COPY_PREFIX = "nnag_modules_"
_provided: dict[Path, bytes] = {}  # the modules that this worker has had, by where they lie


@dataclass(frozen=True)
class NodeFiles:
    """Only the user's code needs any: Ray carries the built-in tasks and methods whole."""

    modules: OwnModules | None = None
    contents: dict[Path, bytes] = field(default_factory=dict)  # of the modules' files
    data: ChunkedFiles | None = None  # a model may read `task.data` when it is built, on the worker
    driver_node: str = ""
    other_folders: list[str] = field(default_factory=list)  # with code of the user's that stays put

    @classmethod
    def of(cls, plan: Plan) -> "NodeFiles":
        """On the driver."""
        if not (modules := plan.modules):
            return cls()
        # A built-in task has read its data by now, and only a factory's model may read it again.
        data = plan.uploaded if isinstance(plan.spec.task, TorchSpec) else None
        outside = set(plan.workload.code_files) - set(modules.paths)
        searched = [each for each in sys.path if each and not is_installed(Path(each).absolute())]
        folders = [os.path.abspath(each) for each in searched]  # noqa: PTH100
        return cls(
            modules,
            {file: (modules.root / file).read_bytes() for file in modules.files},
            ChunkedFiles.of(data) if data else None,
            ray.get_runtime_context().get_node_id(),
            [each for each in folders if any(file.is_relative_to(each) for file in outside)],
        )

    def provide(self) -> None:
        """On a worker: make the modules importable as the driver saw them, and fetch the data."""
        SiblingFinder.uninstall()
        sys.path[:0] = [each for each in self.other_folders if each not in sys.path]
        if self.modules:
            self._provide_modules(self.modules)
        if self.data and not self.data.path.exists():
            on_driver = {"ray.io/node-id": self.driver_node}
            read = ray.remote(_read_part).options(num_cpus=0, label_selector=on_driver)
            chunked = ray.put(self.data)
            self.data.unpack(lambda index: ray.get(read.remote(chunked, index)))

    def _provide_modules(self, modules: OwnModules) -> None:
        folders = [str(modules.root / each) for each in modules.import_folders]
        # In place where that is possible, since a module may read files that lie beside it.
        if all(_has(modules.root / file, content) for file, content in self.contents.items()):
            self._supersede(modules, modules.root)
            sys.path.extend(folder for folder in folders if folder not in sys.path)
            return
        # Ray puts the driver's folder on the path, where this node may have another version.
        # So may the copy that an earlier sweep made.
        stale = (
            place
            for place, each in enumerate(sys.path)
            if str(Path(each).resolve()) in folders or _COPY_PREFIX in each
        )
        first, root = next(stale, len(sys.path)), self._copy_modules()
        self._supersede(modules, root)
        sys.path[first:first] = [str(root / each) for each in modules.import_folders]

    def _supersede(self, modules: OwnModules, root: Path) -> None:
        """Unload the modules of earlier sweeps, unless they are among these very files."""
        files = {root / file: content for file, content in self.contents.items()}
        if not _provided.items() <= files.items():
            forget_imports(_provided)
            _provided.clear()
        _provided.update(files)
        modules.sibling_finder(root).install()

    def _copy_modules(self) -> Path:
        context = ray.get_runtime_context()
        digest = hashlib.sha256(repr(self.contents).encode()).hexdigest()[:16]
        root = Path(context.get_temp_dir(), context.get_session_name(), _COPY_PREFIX + digest)
        with FileLock(f"{root}.lock"):
            for file, content in self.contents.items():
                if not _has(root / file, content):
                    (root / file).parent.mkdir(parents=True, exist_ok=True)
                    (root / file).write_bytes(content)
        return root


def _has(file: Path, content: bytes) -> bool:
    try:
        return file.read_bytes() == content
    except OSError:
        return False


def _read_part(chunked: ChunkedFiles, index: int) -> bytes:
    return chunked.part(index)
