"""A method at one setting, as a line for a training script."""

import math
from dataclasses import replace

from nnag.errors import counted
from nnag.methods.extras import TASK, with_prefix_removed
from nnag.methods.method import Method, Source
from nnag.methods.parameters import Setting, reshuffles
from nnag.methods.reference import Reference
from nnag.methods.scripts import PLAIN
from nnag.methods.torch_optimizer import Closure, Conventions, OptimizerCall

_IMPORTED = ("nnag", "torch.optim")


def python_line(
    method: Method,
    setting: Setting,
    smoothness: float,
    steps: int | None,
    conventions: Conventions,
    *,
    of_script: bool = False,
) -> str:
    """For a script that has `model`, and has imported nnag and torch.

    What the script's own loop has to do follows as a comment. `of_script` says that the setting
    was tried in the user's script, and not in nnag's loop.
    """
    if method is PLAIN:
        return f"params = {dict(setting)!r}"
    if not method.has_torch_form:
        return f"setting = {dict(setting)!r}  # {method.name} has no torch optimizer"
    extras = method.extras(setting)
    call = method.optimizer_call(setting, smoothness, steps)
    needs_decay = extras.weight_decay is not None and "weight_decay" not in call.keywords
    if needs_decay and conventions.takes_weight_decay:
        call = replace(call, keywords={**call.keywords, "weight_decay": extras.weight_decay})
    statements = _construction(call, conventions)
    remarks = [] if of_script else ["full gradients"]
    if "batch" in setting:
        remarks = [f"batch size {setting['batch']}"]
    if "sampling" in setting:
        remarks.append("reshuffled each pass" if reshuffles(setting) else "drawn with replacement")
    if arguments := with_prefix_removed(TASK, setting):
        shown = ", ".join(f"{name}={_literal(value)}" for name, value in arguments.items())
        remarks.append(shown if of_script else f"a model with {shown}")
    if extras.accumulate > 1:
        remarks.append(f"{extras.accumulate} batches in a step")
    if extras.clip < math.inf:
        remarks.append(f"clip_grad_norm_ to {_literal(extras.clip)} before each step")
    if needs_decay and not conventions.takes_weight_decay:
        remarks.append(f"weight decay {_literal(extras.weight_decay)}")
    if extras.no_decay:
        remarks.append(f"no weight decay on names with {' or '.join(extras.no_decay)}")
    if conventions.is_several:
        remarks.append("all this for each optimizer in that list")
    if conventions.second_order:
        remarks.append("loss.backward(create_graph=True)")
    if conventions.closure is Closure.REQUIRED:
        remarks.append("optimizer.step(closure)")
    if conventions.has_modes:
        if not conventions.is_several:
            statements.append("optimizer.train()")
        remarks.append("optimizer.eval() before scoring")
    schedule = method.schedule(setting)
    if not schedule.is_constant:
        scheduler = schedule.python()
        if conventions.is_several:
            scheduler = f"[{scheduler.replace('(optimizer,', '(each,')} for each in optimizer]"
        statements.append(f"scheduler = {scheduler}")
        steps_of = "of total_steps" if "total_steps" in scheduler else "step"
        remarks.append(f"scheduler.step() after each {steps_of}")
    if method.source is Source.SVRG:
        statements.append("svrg = nnag.SVRG(model)")
        remarks.append("svrg.snapshot() each epoch")
    if setting.get("noise"):
        noise = _literal(setting["noise"])
        if method.source is Source.SVRG:  # a hook would also reach the snapshot's gradients
            remarks.append(f"add noise={noise} times N(0, 1) to each .grad after svrg.backward()")
        else:
            hook = f"lambda g, noise={noise}: g + noise * torch.randn_like(g)"
            trained = "for p in model.parameters() if p.requires_grad"
            statements.append(f"hooks = [p.register_hook({hook}) {trained}]")
    restart = method.restart(setting)
    if restart != "never":
        period = restart if isinstance(restart, str) else counted(restart, "step")
        remarks.append(f"optimizer.restart() every {period}")
    line = "; ".join(statements)
    return f"{line}  # {', '.join(remarks)}" if remarks else line


def _construction(call: OptimizerCall, conventions: Conventions) -> list[str]:
    named = [each for each in (call.reference, *call.keywords.values()) if type(each) is Reference]
    imports = [f"import {each.module}" for each in named if each.module not in _IMPORTED]
    arguments = [f"{name}={_literal(value)}" for name, value in call.keywords.items()]
    arguments.insert(0, "model" if conventions.takes_model else "model.parameters()")
    return [*imports, f"optimizer = {call.reference.dotted}({', '.join(arguments)})"]


def _literal(value: object) -> str:
    if isinstance(value, Reference):
        return value.dotted
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_literal(each)}" for key, each in value.items()) + "}"
    # Nine digits, since six would make 1 of a momentum such as 0.9999996.
    return repr(float(f"{value:.9g}") if isinstance(value, float) else value)
