"""Work out one run's command line and environment, and leave it what `nnag.trial()` gives."""

import json
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from nnag.methods.parameters import Setting, Value
from nnag.scripts import calling
from nnag.scripts.channel import VARIABLE, Channel
from nnag.scripts.code import Code, MethodOfTrial
from tuning.core.placeholders import CHECKPOINT_DIR, DATA, SEED, Filler, Spellings
from tuning.runners.runner import Context
from tuning.runners.script.process import Launch
from tuning.runners.script.ranks import Order
from tuning.usercode.script_files import ScriptFiles

PYTHONS = ("python", "python3")  # as a program's name, each means the worker's own
# The worker's own, some of them with passwords, which a script that prints its environment would
# leave in MLflow.
_NOT_INHERITED = ("RAY_", "NNAG_JOB", "NNAG_STORAGE")
_OF_A_RANK = ("RANK", "LOCAL_RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE")


class Place(NamedTuple):
    """The folders of one run, which the ranks on a node share."""

    folder: Path  # to work in
    checkpoint_dir: Path


@dataclass(frozen=True)
class Entry:
    """What a worker needs to know of one entry under `methods`."""

    names: Mapping[str, str]  # a parameter's name in the script, where the setting has another
    spellings: Mapping[str, Spellings]  # by the setting's key
    passed: frozenset[str]  # the names that reach it as placeholders, or as a function's arguments
    arguments: frozenset[str]  # the second of those
    expected: Mapping[str, bool]  # the names that it should use, and whether it must
    method: str | None = None  # whose optimizer it should build
    code_kind: str | None = None
    code: Code | None = None

    @property
    def gets_seed(self) -> bool:
        """Whether the seed is passed to it, and not a parameter of that name."""
        return SEED in self.passed and SEED not in self.expected


@dataclass(frozen=True)
class Script:
    """A task of the kind `command` or `function`, as a worker gets it."""

    run: list[str]  # templates; none for a function
    env: Mapping[str, str]
    files: ScriptFiles
    entries: Mapping[str, Entry]  # by label
    objective: str
    smoothness: float
    may_see_gpus: bool
    function: Code | None = None
    pickles: Mapping[str, bytes] = field(default_factory=dict)  # of what `__main__` defines

    def prepare(
        self,
        label: str,
        setting: Setting,
        order: Order,
        channel: Channel,
        place: Place,
        context: Context,
    ) -> Launch:
        """Fill a new channel's folder for one run, and return how to start that."""
        entry = self.entries[label]
        folder = place.folder
        channel.code.mkdir()
        for name, content in self.pickles.items():
            (channel.code / name).write_bytes(content)

        params = {entry.names.get(key, key): value for key, value in setting.items()}
        values: dict[str, Value] = {SEED: order.seed, CHECKPOINT_DIR: str(place.checkpoint_dir)}
        if self.files.data:
            values[DATA] = str(self.files.data)
        values |= {**setting, **params}
        given: dict[str, object] = {
            "label": label,
            "seed": order.seed,
            "checkpoint_dir": str(place.checkpoint_dir),
            "params": params,
            "method": None,
        }
        if entry.method:
            given["method"] = MethodOfTrial(
                name=entry.method,
                kind=entry.code_kind,
                code=entry.code,
                folder=str(folder),
                setting=dict(setting),
                smoothness=self.smoothness,
            )
        if self.function:
            given["call"] = {
                "code": self.function,
                "folder": str(folder),
                "arguments": {name: values[name] for name in values if name in entry.arguments},
                "objective": self.objective,
            }
        channel.trial.write_text(json.dumps(given))

        renamed = {name: entry.spellings[key] for key, name in entry.names.items()}
        filler = Filler(values, {**entry.spellings, **renamed})
        environment = self._environment(order, context)
        environment |= {VARIABLE: str(channel.folder), "PWD": str(folder)}
        environment |= {name: filler.text(template) for name, template in self.env.items()}
        return Launch(self._command(filler), folder, environment)

    def _command(self, filler: Filler) -> list[str]:
        if self.function:
            return [sys.executable, "-P", "-m", calling.__name__]
        program, *arguments = [word for each in self.run for word in filler.arguments(each)]
        return [sys.executable if program in PYTHONS else program, *arguments]

    def _environment(self, order: Order, context: Context) -> dict[str, str]:
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(_NOT_INHERITED) and name not in _OF_A_RANK
        }
        environment |= {
            # So `torchrun`, and `python` in a shell script, are the worker's too.
            "PATH": search_path(),
            "PYTHONUNBUFFERED": "1",
            "OMP_NUM_THREADS": str(context.threads),
        }
        rank = context.rank
        if rank.node_gpus or not (self.may_see_gpus or context.devices):
            environment["CUDA_VISIBLE_DEVICES"] = ",".join(rank.node_gpus)
        if context.gpu_share < 1:
            environment |= _within_share(context.gpu_share)
        if rank.count > 1:
            numbers = {
                "RANK": rank.number,
                "WORLD_SIZE": rank.count,
                "LOCAL_RANK": rank.local_number,
                "LOCAL_WORLD_SIZE": rank.local_count,
                "GROUP_RANK": rank.number // rank.local_count,
                "MASTER_PORT": order.port,
            }
            environment |= {name: str(number) for name, number in numbers.items()}
            # By the second, Lightning knows that it need not start the other ranks itself.
            environment |= {"MASTER_ADDR": rank.host, "TORCHELASTIC_RUN_ID": str(order.port)}
        return environment


def search_path() -> str:
    """Return a script's PATH, which begins with the folder of this Python."""
    return os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])


def _within_share(share: float) -> dict[str, str]:
    """Return the variables that hold torch and JAX to a share of a GPU's memory."""
    options = os.environ.get("PYTORCH_CUDA_ALLOC_CONF") or os.environ.get("PYTORCH_ALLOC_CONF")
    limit = f"per_process_memory_fraction:{share:g}"
    return {
        "PYTORCH_CUDA_ALLOC_CONF": f"{options},{limit}" if options else limit,
        "XLA_PYTHON_CLIENT_MEM_FRACTION": f"{share:g}",
    }
