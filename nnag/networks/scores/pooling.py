"""Add up the terms of several batches' tapes, and work out their formula for the whole set."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import torch

from nnag.networks.scores.tape import Formula, Kind, Operation, Place, Tape, Term, is_formula
from nnag.optim.nested import leaves, map_leaves


def pooled(tapes: Sequence[Tape], counts: Collection[Place]) -> float | None:
    """Return what the function would give for all the batches as one, or None without a formula.

    `counts` are the places of those Python numbers that grow with the batch.
    """
    formula = _fullest_formula(tapes)
    if formula is None:
        return None
    terms = terms_by_place(tapes)

    def value_of(term: Term) -> torch.Tensor | float:
        if term.place not in counts and _is_constant(terms[term.place]):
            return term.value
        return _total(term, terms[term.place])

    return float(evaluated(formula, value_of))


def evaluated(formula: Formula, value_of: Callable[[Term], torch.Tensor | float]) -> Any:
    """Work out a formula with other values for its terms."""
    known: dict[Formula, Any] = {}
    for step in steps_of(formula):
        known[step] = _repeated(step, known) if isinstance(step, Operation) else value_of(step)
    return known[formula]


def terms_by_place(tapes: Sequence[Tape]) -> dict[Place, list[Term]]:
    """Group the terms of several batches."""
    terms = defaultdict(list)
    for tape in tapes:
        for term in tape.terms:
            terms[term.place].append(term)
    return terms


def counts_among(terms: Iterable[Term], parts: Sequence[Tape]) -> frozenset[Place]:
    """Return the places of a batch's Python numbers that have other values in its parts."""
    others = terms_by_place(parts)
    return frozenset(
        term.place
        for term in terms
        if term.kind is Kind.NUMBER and any(each.value != term.value for each in others[term.place])
    )


def steps_of(formula: Formula) -> list[Formula]:
    """List a formula's terms and operations, each after those that it needs."""
    ordered: dict[Formula, None] = {}
    waiting = [formula]  # a loop over samples may be deeper than Python's recursion
    while waiting:
        step = waiting[-1]
        operands = leaves(step.arguments, is_formula) if isinstance(step, Operation) else []
        if needed := [each for each in operands if is_formula(each) and each not in ordered]:
            waiting += needed
        else:
            ordered[waiting.pop()] = None
    return list(ordered)


def on_host(values: Sequence[torch.Tensor | float]) -> list[float]:
    """Return numbers as Python's, with one wait for the device."""
    away = {
        index: value.double()
        for index, value in enumerate(values)
        if isinstance(value, torch.Tensor) and not value.is_cpu
    }
    fetched = torch.stack(list(away.values())).tolist() if away else []
    by_index = dict(zip(away, fetched, strict=True))
    return [float(by_index.get(index, value)) for index, value in enumerate(values)]


def weighted_mean(values: Sequence[float], weights: Sequence[float]) -> float:
    """Return the mean. A value without weight, such as a mean over no labels, is left out."""
    if len(values) == 1 and weights[0]:
        return values[0]
    total = 0.0
    for value, weight in zip(values, weights, strict=True):
        total += value * weight if weight else 0.0
    return total / sum(weights) if sum(weights) else math.nan


def _fullest_formula(tapes: Sequence[Tape]) -> Formula | None:
    """Return the formula of a batch that has skipped no part for want of labels."""
    by_places: dict[tuple[Place, ...], list[Tape]] = defaultdict(list)
    for tape in tapes:
        if tape.formula is not None:
            by_places[tuple(term.place for term in tape.terms)].append(tape)

    def fullness(alike: list[Tape]) -> tuple[bool, int, int]:
        sums = sum(term.kind is not Kind.NUMBER for term in alike[0].terms)
        return any(on_host([tape.result for tape in alike])), sums, len(alike)

    groups = list(by_places.values())
    if len(groups) > 1:
        groups.sort(key=fullness)
    return groups[-1][0].formula if groups else None


def _is_constant(terms: list[Term]) -> bool:
    return all(term.kind is Kind.NUMBER and term.value == terms[0].value for term in terms)


def _total(model: Term, terms: list[Term]) -> torch.Tensor | float:
    values = on_host([term.value for term in terms])
    weights = on_host([term.weight for term in terms])
    if not isinstance(model.value, torch.Tensor):
        return sum(value * weight for value, weight in zip(values, weights, strict=True))
    total = sum(values) if model.kind is Kind.SUM else weighted_mean(values, weights)
    dtype = torch.bool if model.value.dtype is torch.bool else torch.float64
    return torch.full((), total, dtype=dtype, device=model.value.device)


def _repeated(operation: Operation, known: dict[Formula, Any]) -> Any:
    def operand(value: Any) -> Any:
        value = known[value] if is_formula(value) else value
        return value.clone() if torch.is_tensor(value) else value  # it may be changed in place

    args, kwargs = map_leaves(operand, operation.arguments, is_formula)
    return operation.function(*args, **kwargs)
