"""Convert a search space of the AlgoPerf benchmark, or its list of fixed settings."""

from typing import Any

from tuning.sweepfile.mistakes import MistakeError
from tuning.sweepfile.peers.draft import BLANK, DEFAULT_TRIALS, HOW_TO_REPORT, Draft, Space, literal
from tuning.sweepfile.peers.ranges import interval
from tuning.sweepfile.peers.reading import Keys
from tuning.sweepfile.space import Dimension


def recognises(content: object) -> bool:
    """Tell whether a file's content has AlgoPerf's form."""
    entries = list(content.values()) if isinstance(content, dict) else content
    if not (isinstance(entries, list) and entries and all(isinstance(e, dict) for e in entries)):
        return False
    if isinstance(content, dict):
        return any(entry.keys() & {"feasible_points", "scaling"} for entry in entries)
    # One of our own files may list its keys with dashes.
    return all(entry and not entry.keys() & {"task", "methods"} for entry in entries)


def convert(content: Any) -> Draft:
    """Make a sweep of it. Its file names no script, no score and no number of trials."""
    draft = Draft()
    if isinstance(content, list):
        draft.spaces = _fixed_settings(draft, content)
        draft.note((), "Each setting has become an entry of its own under `methods`.")
    else:
        space = {name: _dimension(draft, Keys.of(content[name], (name,))) for name in content}
        draft.spaces["script"] = space
        draft.search["sampler"] = "qmc"
        draft.trials = DEFAULT_TRIALS
        draft.note(
            (),
            f"Set `trials` to your --num_tuning_trials. It is {DEFAULT_TRIALS} for now. They are "
            "quasi-random, as in AlgoPerf, but not the same points.",
        )
    names = next(iter(draft.spaces.values()))
    draft.run = [
        "python",
        BLANK,
        *(f"--{literal(name)}={draft.placeholder(name)}" for name in names),
    ]
    draft.note(
        (),
        "AlgoPerf hands the values to a submission's functions, and nnag runs a script. task.run "
        f"passes them as --name=value: change that to suit yours. {HOW_TO_REPORT}",
    )
    return draft


def _dimension(draft: Draft, keys: Keys) -> Dimension:
    dimension: Dimension
    if "feasible_points" in keys.rest:
        dimension = draft.choices(keys.path, keys.items("feasible_points"))
    else:
        log = keys.word("scaling", ["linear", "log"]) == "log"
        dimension = interval(keys.path, keys.number("min"), keys.number("max"), log=log)
    draft.note_rest(keys)
    return dimension


def _fixed_settings(draft: Draft, settings: list[dict[str, object]]) -> dict[str, Space]:
    spaces = {}
    for index, setting in enumerate(settings):
        if odd := sorted(setting.keys() ^ settings[0].keys()):
            problem = (
                f"only one of this setting and the first has {odd[0]}. Give all the same keys."
            )
            raise MistakeError((index,), problem)
        space: Space = {name: draft.choices((index, name), [setting[name]]) for name in setting}
        spaces[f"setting {index + 1}"] = space
    return spaces
