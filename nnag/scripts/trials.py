"""Give a script the setting that its sweep is trying."""

import atexit
import functools
import json
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nnag.errors import InputError
from nnag.methods.parameters import as_setting
from nnag.scripts.channel import PARAMS, SEED, Channel

if TYPE_CHECKING:
    import torch


def trial(defaults: Mapping[str, Any] | None = None, /, **named: Any) -> "Trial":
    """Return the trial that this script runs for, or outside a sweep one with defaults.

    Args:
        defaults: Values by name, for the parameters that the sweep does not give.
        named: More of those.

    Example:
        >>> trial(lr=0.1).params
        {'lr': 0.1}
    """
    return Trial({**(defaults or {}), **named}, Channel.of_this_process())


class Trial:
    """One run of a script: its parameters, its seed, its folder for checkpoints, its optimizer.

    It tells the sweep what the script takes from it. So a setting that the script has ignored is
    not ranked as if it had been tried.
    """

    def __init__(self, defaults: dict[str, Any], channel: Channel | None) -> None:
        self._defaults = defaults
        self._channel = channel
        self._given = json.loads(channel.trial.read_bytes()) if channel else {}

    @functools.cached_property
    def params(self) -> dict[str, Any]:
        """The value of each parameter, under its name in the sweep file."""
        if not self._channel:
            return self._defaults
        self._channel.note_use(PARAMS)
        return _WatchedParams(self._defaults | as_setting(self._given["params"]), self._channel)

    @property
    def seed(self) -> int:
        """The number from which the script should draw all that is random. Outside a sweep, 0."""
        if not self._channel:
            return 0
        self._channel.note_use(SEED)
        return self._given["seed"]

    @property
    def checkpoint_dir(self) -> Path:
        """A folder whose files are there again if the run is resumed. At first it is empty."""
        return Path(self._given["checkpoint_dir"]) if self._channel else _temporary_folder()

    def optimizer(
        self,
        model: "torch.nn.Module",
        *,
        steps: int | None = None,
        steps_per_epoch: int | None = None,
        default: "torch.optim.Optimizer | None" = None,
    ) -> "torch.optim.Optimizer":
        """Build the method that the trial's entry names, at the trial's setting.

        Args:
            model: Its weights that require a gradient are trained.
            steps: How often the script will call `step` in all. A `schedule` needs it.
            steps_per_epoch: The same for one epoch. `restart: epoch` needs it.
            default: What to return outside a sweep, and for an entry that names no method.
                Without it, the first gets torch's AdamW, and the second is an error.
        """
        from nnag.scripts.optimizers import build_for_script, usual_optimizer

        if self._channel and (method := self._given["method"]):
            return build_for_script(method, model, steps, steps_per_epoch, self._channel)
        if default is not None:
            return default
        if self._channel:
            raise InputError(
                f"The entry {self._given['label']!r} names no method, so there is no optimizer to "
                "build. Give it `method: NAME` or `optimizer: module:Class`, or pass the script's "
                "own optimizer as `default`."
            )
        return usual_optimizer(model)


class _WatchedParams(dict[str, Any]):
    """A dict that notes which of its keys are read. To go through it counts as reading all."""

    def __init__(self, params: dict[str, Any], channel: Channel) -> None:
        super().__init__(params)
        self._channel = channel

    def __getitem__(self, name: str) -> Any:
        self._channel.note_use(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def pop(self, name: str, *default: Any) -> Any:
        self._channel.note_use(name)
        return super().pop(name, *default)

    def setdefault(self, name: str, default: Any = None) -> Any:
        self._channel.note_use(name)
        return super().setdefault(name, default)

    def __iter__(self) -> Iterator[str]:
        """Having this makes `**params`, `copy` and `|` read each key through `__getitem__`."""
        return super().__iter__()

    def items(self) -> Any:
        return dict(self).items()

    def values(self) -> Any:
        return dict(self).values()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle it as a type that `torch.load` accepts in a checkpoint."""
        return OrderedDict, (), None, None, iter(self.items())


@functools.cache
def _temporary_folder() -> Path:
    import shutil
    import tempfile

    folder = tempfile.mkdtemp(prefix="nnag-checkpoint-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
