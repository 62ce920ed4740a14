"""The folder through which a script and the worker that runs it talk to each other."""

import functools
import os
from pathlib import Path

VARIABLE = "NNAG_TRIAL"  # names the folder. Outside a sweep it is not set.
REPORT_MARK = b"\x1e"  # begins a line that `nnag.report` has written, as in RFC 7464

# What a script can be seen to use.
SEED, PARAMS, OPTIMIZER, STEP = "the seed", "the params", "the optimizer", "a step"
# Of an optimizer whose steps depend on `steps`: that it has that, and how far it has come.
LENGTH, MOST_STEPS, EXTRA_STEPS = "a length", "most steps", "extra steps"
LEEWAY = 0.1  # the share by which a run may miss the length that it has declared


class Channel:
    """The files of one run of a script."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.trial = folder / "trial.json"  # what `nnag.trial()` gives
        self.code = folder / "code"  # pickles of what a notebook or the calling script defines
        self.checkpoint_dir = folder / "checkpoint"  # a node's ranks all use its first one's
        # The script's standard output is this named pipe. Reports go into it by its name, so they
        # keep their order among the printed lines, wherever `sys.stdout` has been redirected.
        self.output = folder / "output"
        self.used = folder / "used"  # a line for each thing that the script has asked for
        # The worker makes the first of these to ask for a checkpoint. At its next report the script
        # renames it to the second, and waits until the worker has deleted that.
        self.checkpoint_wanted = folder / "checkpoint-wanted"
        self.script_waits = folder / "script-waits"

    @classmethod
    def of_this_process(cls) -> "Channel | None":
        """Return the channel of the trial that this process belongs to, if there is one."""
        folder = os.environ.get(VARIABLE)
        return cls(Path(folder)) if folder else None

    def note_use(self, what: str) -> None:
        """Tell the worker that the script has used a parameter, or one of the things above."""
        _append_once(self.used, what)

    def uses(self) -> set[str]:
        """Return all that `note_use` was told."""
        return set(self.used.read_text("utf-8").splitlines()) if self.used.exists() else set()


@functools.cache
def _append_once(file: Path, line: str) -> None:
    with file.open("a", encoding="utf-8") as stream:
        stream.write(f"{line}\n")
