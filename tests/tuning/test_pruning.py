import math
import random

import pytest

from tuning.core.trials import Outcome, Trial, TrialState
from tuning.search.curves import with_shares
from tuning.search.pruning import Pruner
from tuning.sweepfile.schema import PrunerKind

KINDS = ["median", "hyperband"]
EPOCHS = 18


@pytest.fixture
def pruner_of(plan_of):
    def build(kind):
        plan = plan_of(methods=["sgd"], budget={"epochs": EPOCHS}, search={"seed": 0})
        vars(plan.spec.search)["pruner"] = PrunerKind(kind)  # the file allows it on networks alone
        return Pruner(plan, plan.spaces[0])

    return build


def race(pruner, curves, turns, maximise=False):
    """Every trial has a worker from the start. `turns` says whose epoch ends next."""
    trials = [Trial(n, "sgd", {}, outcome=Outcome(maximise=maximise)) for n in range(len(curves))]
    for trial in (trials[number] for number in turns):
        if trial.state is TrialState.RUNNING:
            trial.outcome.curve.append(curves[trial.number][len(trial.outcome.curve)])
            trial.outcome.shares.append(len(trial.outcome.curve) / EPOCHS)
            if len(trial.outcome.curve) == EPOCHS:
                trial.state = TrialState.COMPLETE
            if pruner.is_hopeless(trial, trials):
                trial.state = TrialState.PRUNED
    return trials


def in_any_order(rng, count):
    turns = list(range(count)) * EPOCHS
    rng.shuffle(turns)
    return turns


def learning(final):
    return [final + 0.3 / epoch for epoch in range(1, EPOCHS + 1)]


@pytest.mark.parametrize("kind", KINDS)
def test_the_hopeless_go_in_whatever_order_the_epochs_end_and_the_best_two_stay(pruner_of, kind):
    pruner, rng = pruner_of(kind), random.Random(0)
    for _ in range(200):
        finals = rng.sample([0.1, 0.11, 0.12, 0.13, 0.9, 0.9, 0.9, 0.9], 8)
        trials = race(pruner, [learning(each) for each in finals], in_any_order(rng, 8))
        states = [t.state for _, t in sorted(zip(finals, trials, strict=True), key=lambda p: p[0])]
        assert states[:2] == [TrialState.COMPLETE] * 2
        assert states[4:] == [TrialState.PRUNED] * 4


@pytest.mark.parametrize("kind", KINDS)
def test_a_hopeless_trial_that_is_ahead_goes_once_the_others_report(pruner_of, kind):
    turns = [0] * 10 + [1, 2] + [0] * 8
    trials = race(pruner_of(kind), [learning(0.9), learning(0.1), learning(0.2)], turns)
    assert (trials[0].state, len(trials[0].outcome.curve)) == (TrialState.PRUNED, 11)


@pytest.mark.parametrize("kind", KINDS)
def test_a_late_trial_is_compared_at_its_own_epoch(pruner_of, kind):
    curves = [learning(0.2), learning(0.21), learning(0.22), learning(0.19), learning(0.3)]
    one_by_one = [number for number in range(5) for _ in range(EPOCHS)]
    trials = race(pruner_of(kind), curves, one_by_one)
    assert [len(trial.outcome.curve) for trial in trials[3:]] == [EPOCHS, 2]


@pytest.mark.parametrize(("kind", "complete"), [("median", 32), ("hyperband", 13)])
def test_the_share_that_is_kept_does_not_dwindle_with_each_epoch(pruner_of, kind, complete):
    curves = [learning(number / 100) for number in range(64)]
    trials = race(pruner_of(kind), curves, list(range(64)) * EPOCHS)
    # Under Hyperband: the best ninth, and the best third of the bracket that starts later.
    assert sum(trial.state is TrialState.COMPLETE for trial in trials) == complete


def test_peers_that_began_well_and_then_blew_up_prune_nobody(pruner_of):
    curves = [[0.2, 0.1, *[0.9] * 16]] * 2 + [[0.15, 0.14, *learning(0.1)[2:]]]
    trials = race(pruner_of("median"), curves, [2] * 3 + [0, 1] * EPOCHS + [2] * EPOCHS)
    assert trials[2].state is TrialState.COMPLETE


@pytest.mark.parametrize("kind", KINDS)
def test_the_last_trial_that_can_win_is_kept(pruner_of, kind):
    others = [
        Trial(n, "sgd", {}, state=TrialState.PRUNED, outcome=Outcome(curve=[0.1] * 9))
        for n in (1, 2)
    ]
    last = Trial(0, "sgd", {}, outcome=Outcome(curve=[0.9] * 9))
    assert not pruner_of(kind).is_hopeless(last, [last, *others])
    others[0].state = TrialState.COMPLETE
    assert pruner_of(kind).is_hopeless(last, [last, *others])


@pytest.mark.parametrize("kind", KINDS)
def test_maximising_a_score_prunes_what_minimising_its_negative_does(pruner_of, kind):
    rng = random.Random(0)
    curves = [[number + rng.random() for _ in range(EPOCHS)] for number in range(9)]
    negated, turns = [[-value for value in curve] for curve in curves], in_any_order(rng, 9)
    lowest = [each.state for each in race(pruner_of(kind), curves, turns)]
    assert [each.state for each in race(pruner_of(kind), negated, turns, maximise=True)] == lowest
    assert TrialState.PRUNED in lowest


def at_marks(number, marks, spent, score, state=TrialState.RUNNING):
    """A trial with so many marks in all, whose objective is a function of the share spent."""
    shares = [mark / marks for mark in range(1, marks + 1) if mark / marks <= spent]
    outcome = Outcome(curve=list(map(score, shares)), shares=shares)
    return Trial(number, "sgd", {}, state=state, outcome=outcome)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("own", "theirs"), [(90, 2), (90, 10), (10, 90), (20, 7)])
def test_trials_with_other_marks_are_compared_at_equal_cost(pruner_of, kind, own, theirs):
    pruner = pruner_of(kind)
    peers = [at_marks(n, theirs, 1, lambda s: 1.01 - s, TrialState.COMPLETE) for n in (1, 2, 3)]
    for mark in range(1, own):
        ahead = at_marks(0, own, mark / own, lambda share: 1 - share)
        assert not pruner.is_hopeless(ahead, [ahead, *peers])
    behind = at_marks(0, own, 0.9, lambda share: 2)
    # Peers that were first scored after both rungs show nothing of how they stood there.
    assert pruner.is_hopeless(behind, [behind, *peers]) == (kind == "median" or theirs > 2)


@pytest.mark.parametrize("kind", KINDS)
def test_every_trial_first_gets_a_ninth_of_its_budget(pruner_of, kind):
    pruner = pruner_of(kind)
    for marks in range(2, 60):
        peers = [at_marks(n, marks, 1, lambda _: 0, TrialState.COMPLETE) for n in (1, 2)]
        trials = (at_marks(0, marks, mark / marks, lambda _: 1) for mark in range(1, marks))
        first = next(trial for trial in trials if pruner.is_hopeless(trial, [trial, *peers]))
        assert len(first.outcome.curve) == math.ceil(marks / 9)


def test_the_second_rung_is_three_times_the_whole_marks_in_a_ninth(pruner_of):
    pruner = pruner_of("hyperband")
    for marks in range(4, 60):
        peers = [at_marks(n, marks, 1, lambda _: 0, TrialState.COMPLETE) for n in (0, 1)]
        trials = (at_marks(2, marks, mark / marks, lambda _: 1) for mark in range(1, marks))
        first = next(trial for trial in trials if pruner.is_hopeless(trial, [trial, *peers]))
        assert len(first.outcome.curve) == 3 * max(marks // 9, 1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("maximise", [False, True])
def test_an_undefined_objective_neither_loses_nor_beats_another(pruner_of, kind, maximise):
    def is_pruned(own, theirs, ends_undefined=False):
        trials = [at_marks(0, 10, 0.5, own)]
        trials += [at_marks(n, 10, 1, theirs, TrialState.COMPLETE) for n in (1, 2)]
        trials.append(at_marks(3, 10, 0, own))
        for trial in trials:
            trial.outcome.maximise = maximise
            trial.outcome.undefined = ends_undefined and trial.state.finished
        return pruner_of(kind).is_hopeless(trials[0], trials)

    good, bad = (1, 0) if maximise else (0, 1)
    assert is_pruned(lambda share: bad if share > 0.3 else math.nan, lambda _: good)
    assert not is_pruned(lambda share: good if share > 0.3 else math.nan, lambda _: 0.5)
    assert not is_pruned(lambda share: bad if share < 0.5 else math.nan, lambda _: good)
    assert not is_pruned(lambda _: bad, lambda share: good if share > 0.5 else math.nan)
    assert not is_pruned(lambda _: bad, lambda _: good, ends_undefined=True)


def test_a_stored_curve_without_shares_has_a_row_for_each_epoch(plan_of):
    plan = plan_of(methods={"sgd": {"batch": [5, 20]}}, budget={"iterations": 25})
    for batch, shares in ((5, [0.4, 0.8, 1]), (20, [0.12, 0.24, 0.36])):
        trial = Trial(0, "sgd", {"batch": batch}, outcome=Outcome(curve=[3, 2, 1]))
        assert with_shares(trial, plan, plan.spaces[0]).shares == shares
