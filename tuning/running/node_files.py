"""The user's files that a worker needs, for nodes that share no file system with the driver."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import ray

from tuning.core.chunked_files import ChunkedFiles
from tuning.usercode.bundle import CodeBundle, code_defines_task

if TYPE_CHECKING:  # a worker starts sooner without planning
    from tuning.planning.plan import Plan


@dataclass(frozen=True)
class NodeFiles:
    """The user's code, and the data that it may read. Ray carries what is built in whole."""

    code: CodeBundle | None
    data: ChunkedFiles | None  # a model may read `task.data` when it is built, on the worker
    driver_node: str

    @classmethod
    def of(cls, plan: "Plan") -> "NodeFiles":
        """Gather them on the driver."""
        data = plan.uploaded if code_defines_task(plan.file) else None
        node = ray.get_runtime_context().get_node_id()
        return cls(plan.code, ChunkedFiles.of(data) if data else None, node)

    def provide(self) -> None:
        """On a worker, make the code importable as the driver saw it, and fetch the data."""
        if self.code:
            context = ray.get_runtime_context()
            self.code.load(Path(context.get_temp_dir(), context.get_session_name()))
        if self.data and not self.data.path.exists():
            on_driver = {"ray.io/node-id": self.driver_node}
            read = ray.remote(_read_part).options(num_cpus=0, label_selector=on_driver)
            chunked = ray.put(self.data)
            self.data.unpack(lambda index: ray.get(read.remote(chunked, index)))


def _read_part(chunked: ChunkedFiles, index: int) -> bytes:
    return chunked.part(index)
