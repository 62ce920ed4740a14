import random

import pytest

from tuning.core.trials import Outcome, Trial, TrialState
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
