"""Convert the sweep in a Hydra config, for the Optuna sweeper or for Hydra's basic one."""

import re
from typing import Any

from nnag.errors import listed
from tuning.sweepfile.peers.draft import BLANK, DIRECTIONS, HOW_TO_REPORT, Draft, Space, literal
from tuning.sweepfile.peers.hydra_spaces import from_override, from_search_space
from tuning.sweepfile.peers.reading import Keys

_SAMPLERS = ("tpe", "random", "grid", "gp", "qmc")  # that nnag has too
_OPTUNAS_KEYS = {"direction", "n_trials", "n_jobs", "sampler", "search_space", "optuna_config"}


def recognises(content: object) -> bool:
    """Tell whether a file's content is a Hydra config."""
    if not isinstance(content, dict):
        return False
    return isinstance(content.get("hydra"), dict) or "hydra/sweeper" in _chosen_groups(content)


def convert(content: Any) -> Draft:
    """Make a sweep that passes overrides to the script. The file names no script and no score."""
    draft, config, groups = Draft(), Keys.of(content, ()), _chosen_groups(content)
    hydra = config.section("hydra")
    sweeper = hydra.section("sweeper")
    kind = str(sweeper.take("_target_", groups.pop("hydra/sweeper", "")))
    kind = kind.lower() or ("optuna" if sweeper.rest.keys() & _OPTUNAS_KEYS else "basic")
    if "optuna" in kind:
        sweeper.rest = sweeper.section("optuna_config").rest | sweeper.rest  # as in Hydra 1.0
        _convert_optunas(draft, sweeper, groups.pop("hydra/sweeper/sampler", "tpe"))
    elif "basic" in kind:
        draft.note(sweeper.path, "It names no Optuna sweeper, so it is taken as Hydra's own grid.")
        draft.spaces["script"] = _space(draft, sweeper, "basic")
        draft.search_grid((*sweeper.path, "params"), None)
    else:
        raise hydra.mistake(
            "sweeper", f"nnag converts only the Optuna sweeper, and this is {kind}."
        )
    draft.note_rest(sweeper)

    overrides = [f"{literal(name)}={draft.placeholder(name)}" for name in draft.spaces["script"]]
    draft.run = ["python", BLANK, *overrides]
    if str(hydra.take("mode")).upper() == "MULTIRUN":
        draft.run.append("hydra.mode=RUN")
        draft.note(("hydra", "mode"), "task.run sets it to RUN, or each trial would start a sweep.")
    draft.note_rest(hydra)
    config.take("defaults")
    if others := [*groups, *config.rest]:
        draft.note(
            (),
            f"The rest of the config stays where it is: {listed(others)}. If the script loads this "
            "file only when an argument selects it, add that argument to task.run.",
        )
    draft.note((), "To run it on a cluster, list the script's config files under task.files.")
    draft.note((), f"What the script's function returns does not reach nnag. {HOW_TO_REPORT}")
    return draft


def _chosen_groups(content: dict[str, Any]) -> dict[str, str]:
    """Return the option that the defaults list chooses in each group."""
    defaults, chosen = content.get("defaults"), {}
    for entry in defaults if isinstance(defaults, list) else []:
        for group, option in entry.items() if isinstance(entry, dict) else [(str(entry), "")]:
            chosen[re.sub(r"^(override +)?/?", "", group)] = str(option)
    return {
        group: option for group, option in chosen.items() if group not in ("_self_", "override")
    }


def _convert_optunas(draft: Draft, sweeper: Keys, sampler_name: str) -> None:
    if isinstance(sweeper.rest.get("sampler"), str):
        sampler_name = sweeper.take("sampler")
    sampler = sweeper.section("sampler")
    sampler.take("_partial_")
    target = str(sampler.take("_target_", sampler_name))
    name = target.rpartition(".")[2].lower().removesuffix("sampler")
    draft.spaces["script"] = _space(draft, sweeper, "grid" if name == "grid" else "optuna")

    if isinstance(directions := sweeper.rest.get("direction"), list) and len(directions) == 1:
        sweeper.rest["direction"] = directions[0]
    if isinstance(sweeper.rest.get("direction"), list):
        sweeper.take("direction")
        draft.note((*sweeper.path, "direction"), "nnag has one objective. Choose one of them.")
    elif _settle(draft, sweeper, "direction", "minimize"):
        draft.direction = DIRECTIONS[sweeper.word("direction", list(DIRECTIONS))]
    draft.trials = sweeper.count("n_trials") if _settle(draft, sweeper, "n_trials", 20) else None

    if name == "grid":
        draft.search_grid((*sweeper.path, "params"), draft.trials)
    elif name in _SAMPLERS:
        draft.search["sampler"] = name
    else:
        draft.note(sampler.path, f"nnag has no {target}. Its default sampler takes that place.")
    for holder in (sweeper, sampler):
        if _settle(draft, holder, "seed", None):
            draft.search["seed"] = holder.count("seed", least=0)
    if _settle(draft, sweeper, "n_jobs", 2):
        draft.search["parallel"] = sweeper.count("n_jobs")
    draft.note_rest(sampler)


def _settle(draft: Draft, keys: Keys, key: str, default: object) -> bool:
    """Give a key Hydra's default if it needs it, and tell whether its value is now known."""
    value = keys.rest.get(key)
    if isinstance(value, str) and ("${" in value or value == "???"):
        draft.note((*keys.path, key), f"Not carried over, since only Hydra can work out {value}.")
        keys.take(key)
        return False
    if value is None and default is not None:
        draft.note((*keys.path, key), f"It is not given, so Hydra's default of {default} is used.")
        keys.rest[key] = default
    return keys.rest.get(key) is not None


def _space(draft: Draft, sweeper: Keys, kind: str) -> Space:
    if code := sweeper.take("custom_search_space"):
        problem = f"Not carried over. Add the parameters that {code} draws, under `methods`."
        draft.note((*sweeper.path, "custom_search_space"), problem)
    params = sweeper.section("params")
    if params.rest:  # Hydra then ignores `search_space`
        return {
            name: from_override(draft, (*params.path, name), value, kind)
            for name, value in params.rest.items()
        }
    older = sweeper.section("search_space")
    if not older.rest:
        problem = "there are none. Copy them here, if you give them on the command line."
        raise sweeper.mistake("params", problem)
    return {name: from_search_space(draft, older.section(name), kind) for name in list(older.rest)}
