"""Check a document against the schema, and put each mistake into words."""

import re
from typing import TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from nnag.errors import shorten, suggest
from nnag.methods.catalogue import METHODS
from tuning.sweepfile.document import Document
from tuning.sweepfile.fields import Section
from tuning.sweepfile.kinds import TASK_KINDS, LinearModelSpec, TaskSpec
from tuning.sweepfile.mistakes import KeyPath, MistakeError
from tuning.sweepfile.schema import (
    BudgetSpec,
    LimitsSpec,
    ResourcesSpec,
    SearchSpec,
    Sweep,
    TrainingSpec,
)

_SECTIONS: dict[str, type[Section]] = {
    "task": LinearModelSpec,
    "budget": BudgetSpec,
    "training": TrainingSpec,
    "search": SearchSpec,
    "resources": ResourcesSpec,
    "limits": LimitsSpec,
}
_Model = TypeVar("_Model", bound=Section)


def task_kind(document: Document) -> type[TaskSpec]:
    """The section that describes the document's kind of task."""
    tree = document.tree
    for key in tree if "task" not in tree else ():
        if key not in Sweep.model_fields:
            raise document.explain(MistakeError((key,), _unknown_key(key, Sweep)))
    kind = tree["task"].get("kind") if isinstance(tree.get("task"), dict) else None
    if kind is None:
        problem = (
            f"give a task with a kind, as in `task: {{kind: logistic}}`. {suggest('', TASK_KINDS)}"
        )
        raise document.explain(MistakeError(("task",), problem))
    if str(kind).casefold() not in TASK_KINDS:
        problem = f"{shorten(str(kind))!r} is not a kind of task. {suggest(str(kind), TASK_KINDS)}"
        raise document.explain(MistakeError(("task", "kind"), problem))
    return TASK_KINDS[kind.casefold()]


def validated(document: Document, model: type[_Model], content: object, at: KeyPath) -> _Model:
    """`content`, which lies at `at` in the document, as a section. Raises InputError."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        found = sorted(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        mistakes = [MistakeError(at + each["loc"], _problem(each, model)) for each in found[:10]]
        raise document.explain(*mistakes) from None


def _unknown_key(key: str, model: type[Section]) -> str:
    if model is not Sweep and key in Sweep.model_fields:
        return "this key belongs at the top of the file. Remove its indentation."
    if model is Sweep and key in METHODS:
        return "this is a method, and belongs under `methods`. Indent it there."
    for section, inner in _SECTIONS.items() if model is Sweep else ():
        if key in inner.model_fields and key != "seed":  # which is more likely `seeds`
            return f"this key belongs under `{section}`. Indent it there."
    known = [*model.model_fields, *(["tuning"] if model is Sweep else [])]
    return f"there is no such key. {suggest(key, known)}"


def _section_at(model: type[Section], path: KeyPath) -> type[Section]:
    for key in path:
        inner = model.model_fields[str(key)].annotation
        assert isinstance(inner, type)
        model = inner
    return model


def _problem(error: ErrorDetails, model: type[Section]) -> str:
    given = shorten(repr(error["input"]))
    match error["type"]:
        case "extra_forbidden":
            return _unknown_key(str(error["loc"][-1]), _section_at(model, error["loc"][:-1]))
        case "missing":
            return "this key is required. Add it."
        case "value_error":
            return str(error["ctx"]["error"])
        case "literal_error" | "enum":
            words = re.findall("'(.+?)'", error["ctx"]["expected"])
            return f"{given} is not allowed. {suggest(str(error['input']), words)}"
        case "model_type":
            keys = _section_at(model, error["loc"]).model_fields
            return (
                f"it is {given}, but must be a mapping with keys from: {', '.join(keys)}. "
                f"Write it as {{{next(iter(keys))}: …}}, with a space after the colon."
            )
        case "dict_type" if error["loc"][-1] == "first":
            return f"it is {given}, but must give settings by label, as in {{sgd: [{{lr: 0.1}}]}}."
        case "dict_type" if error["loc"][-1] == "params":
            return f"it is {given}, but must give values by name, as in {{width: [16, 32]}}."
        case "dict_type" if error["loc"][-1] in ("env", "patterns"):
            return f"it is {given}, but must give texts by name, as in {{NAME: 'text'}}."
        case "string_type":
            return f"it is {given}, but must be text. If it holds : or [, put it in single quotes."
        case "bool_parsing" | "bool_type":
            return f"it is {given}, but must be true or false."
        case "string_pattern_mismatch":
            return f"{given} holds a control character. Remove it."
    return f"it is {given}, but {error['msg'].split(' ', 1)[1]}."
