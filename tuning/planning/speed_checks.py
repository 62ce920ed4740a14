"""Tell the user where `task.compile` or `task.fused` cannot do what the sweep file asks."""

from nnag.errors import listed
from nnag.networks.replica import Recipe
from tuning.planning.preflight import Preflight


def check_speed_keys(recipe: Recipe, preflight: Preflight) -> None:
    """Check both keys against the methods, once the user's own have been rehearsed."""
    if recipe.speed.compile:
        _check_compile(recipe, preflight)
    if recipe.speed.fused:
        _remark_on_fused(recipe, preflight)


def _check_compile(recipe: Recipe, preflight: Preflight) -> None:
    twice = [space.label for space in preflight.spaces if space.method.conventions().second_order]
    if recipe.scores_with_gradients:
        twice.append("the loss")
    if twice:
        raise preflight.sweep.mistake(
            ("task", "compile"),
            f"{twice[0]} differentiates a gradient, which a compiled model does not allow. "
            "Remove this key.",
        )
    stack = preflight.sweep.spec.resources.stack
    sentence = "With `task.compile`, each model is trained by itself and compiled by itself."
    if stack == "auto":
        preflight.remarks.notes.append(sentence)
    elif stack > 1:
        preflight.remarks.warnings.append(f"{sentence} So `resources.stack` does nothing.")


def _remark_on_fused(recipe: Recipe, preflight: Preflight) -> None:
    fused = [
        space.label
        for space in preflight.spaces
        if recipe.speed.fuses(space.method, space.corners()[0])
    ]
    others = [space.label for space in preflight.spaces if space.label not in fused]
    if not fused:
        preflight.remarks.warnings.append(
            "`task.fused` does nothing, since no method's optimizer takes `fused` from it. "
            "torch's SGD, Adam, AdamW and Adagrad do."
        )
    elif others:
        preflight.remarks.notes.append(
            f"`task.fused` applies to {listed(fused, 8)}, but not to {listed(others, 8)}. "
            "Mind that when you compare their seconds."
        )
