"""From a script's output to its result. No script is run."""

import math

import numpy as np
import pytest
from mlflow.utils.validation import _validate_metric_name

from nnag.theory.verdicts import nothing_to_check
from tuning.core.metric_names import curve_names, is_nnags, script_objective
from tuning.core.result import Result
from tuning.core.trials import Outcome, Trial, TrialState
from tuning.runners.script import output
from tuning.runners.script.output import KeptOutput
from tuning.runners.script.process import ScriptError
from tuning.runners.script.reading import ScoreReader
from tuning.runners.script.results import MOST_POINTS, add_progress, result_of
from tuning.runners.script.scores import Scores
from tuning.search.pruning import Pruner
from tuning.tracking import records

LOSS = script_objective("loss", maximise=False)


def read(text, errors="", patterns=None, piece=1):
    scores = Scores("loss", "step")
    reader = ScoreReader(scores, "loss", patterns or {})
    for start in range(0, len(content := text.encode()), piece):
        reader.take(content[start : start + piece], b"")
    reader.take(b"", errors.encode())
    reader.finish()
    scores.why_none = reader.why_no_score()
    return scores


def points(scores, name="loss"):
    curve = scores.curves[name]
    return dict(zip(curve.steps, curve.values, strict=True))


def seed(values):
    scores = Scores("loss", "step")
    for step, value in values.items():
        scores.add({"step": float(step), "loss": value}, seconds=step)
    return scores


@pytest.mark.parametrize("piece", [1, 7, 1000])
@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ('hé\n{"step": 5, "loss": 2}\r\n{broken\n[1]\n{"step": 9, "loss": "1"}', {5: 2, 9: 1}),
        ('{"loss": 3}\n{"other": 1}\n{"loss": 2}\n', {1: 3, 2: 2}),
        ('{"step": 7, "other": 1}\n{"loss": 2}\n{"step": 8, "loss": 5}\n{"loss": 1}', {7: 2, 8: 1}),
        ('\r 50%|█| 1/2{"loss": 2}\n90%\r{"loss": 1}\n', {1: 2, 2: 1}),
        ('\x1b[32m{"loss": 2}\x1b[0m\nno end\x1e{"loss": 1}\n', {1: 2, 2: 1}),
        ('{"loss": 2}{"loss": 1}\n\n', {1: 2, 2: 1}),
        ('{"loss": null}\n{"loss": 1, "on": true, "name": "x", "list": [1]}\n', {1: 1}),
    ],
)
def test_lines_of_json_are_found_however_they_arrive(text, wanted, piece):
    scores = read(text, piece=piece)
    assert (points(scores), list(scores.warnings)) == (wanted, [])
    assert set(scores.curves) <= {"loss", "other"}


@pytest.mark.parametrize(
    ("text", "last", "words"),
    [
        ('{"loss": 2}\nbest: {"loss": 1}\n', 2, "gave no score"),
        ('{"loss": 2}\n{"loss": 1} done\n', 2, "gave no score"),
        ('{"loss": 2}\n{"loss": NA}\n', 2, "gave no score"),
        ('{"loss": 2}\n' + " " * 99 + '{\n  "loss": 1\n}\n', 2, "gave no score"),
        ('{"loss": 2}\n{"loss": null}\n', 2, "was null"),
        ('{"step": 0.5, "loss": 2}\n', 2, "not always a whole number"),
        ("".join(f'{{"step": {n % 3}, "loss": {n}}}\n' for n in range(4)), 3, "went back"),
        ("".join(f'{{"loss": 1, "n{n}": 1}}\n' for n in range(150)), 1, "over 100 names"),
    ],
)
def test_what_may_have_been_misread_gets_a_warning(text, last, words):
    scores = read(text, piece=100)
    [warning] = scores.warnings
    assert (scores.objective.values[-1], words in warning) == (last, True)


def test_other_text_is_read_only_by_a_declared_pattern():
    text = "epoch 3\nval_loss: 0.31\nepoch 4\n"
    assert "task.patterns" in read(text).why_none
    patterns = {"loss": r"val_loss: (\S+)", "step": r"^epoch (\d+)", "acc": r"'acc': '(.*?)'"}
    scores = read(text, "INFO val_loss: 1e-2 {'acc': '0.9'}", patterns)
    assert (points(scores), points(scores, "acc")) == ({3: 0.31, 4: 0.01}, {4: 0.9})
    with pytest.raises(ScriptError, match=r"'0\.3,' for `loss`.*task\.patterns"):
        read("val_loss: 0.3, and more\n", patterns=patterns)


@pytest.mark.parametrize("word", ["nan", "-nan", "NAN", "NaN", "inf", "-Inf", "+INF", "-Infinity"])
def test_a_divergence_is_read_however_it_is_spelt(word):
    in_json = read(f'{{"loss": 1}}\n{{"nan": "\\" inf", "loss": {word}}}\n')
    by_pattern = read(f"loss 1.0 s\nloss {word} s\n", patterns={"loss": r"loss ([\d.]+) s"})
    for scores in (in_json, by_pattern):
        np.testing.assert_equal((points(scores), scores.warnings), ({1: 1, 2: float(word)}, {}))


@pytest.mark.parametrize(
    ("pattern", "number"),
    [
        (r"= ([\d.]+)", "1.2e-05"),
        (r"= ([\d.]+)$", "1.2e-05"),
        (r"([\d.]+)$", "1.2e-05"),
        (r"= ([\d.]+)", "-0.5"),
        (r"(\d\.\d+)", "-0.5"),
        (r"= (\d+)", "3.5"),
    ],
)
def test_a_pattern_that_misses_a_part_of_a_number_does_not_pass(pattern, number):
    with pytest.raises(ScriptError, match=f"does not match all of {number}"):
        read(f"x = {number}\n", patterns={"loss": pattern})
    scores = read(f"x = {number}\n", patterns={"acc": pattern})
    assert (scores.curves, "left out" in next(iter(scores.warnings))) == ({}, True)


def test_a_pattern_may_stop_where_its_number_does():
    patterns = {"loss": r"loss-(\d\.\d+)", "step": r"epoch (\d+)"}
    scores = read("info: lr 1e-3, epoch 3. val_loss-0.25.ckpt\nlr -1 nan\n", patterns=patterns)
    assert (points(scores), scores.warnings) == ({3: 0.25}, {})


def test_json_on_the_error_stream_gets_a_warning():
    assert "standard output" in next(iter(read('{"loss": 2}\n', '{"loss": 1}\n').warnings))


def test_a_misspelt_objective_is_told_the_names_that_were_seen():
    why = read('{"step": 1, "Loss_": 1, "val": {"acc": 2}}\n').why_none
    assert "It reported Loss_, val.acc. Did you mean 'Loss_'?" in why


def test_seeds_with_other_steps_and_lengths_each_count_by_their_last_value():
    seeds = [seed({1: 8, 2: 4, 4: 2}), seed({2: 6, 3: 5})]
    seeds[0].add({"step": 9.0, "acc@1": 0.5}, 9)
    result = Result.from_bytes(result_of(seeds, LOSS, have_ended=True).to_bytes())
    assert (result.steps.tolist(), result.seconds[-1]) == ([1, 2, 3, 4], 3.5)
    np.testing.assert_equal(result.scores, [[8, np.nan], [4, 6], [4, 5], [2, 5]])
    np.testing.assert_equal(result.series["acc_1"], ([9], [[0.5, np.nan]]))
    outcome = Outcome.of(result)
    add_progress(outcome, seeds)
    assert (outcome.objective, outcome.curve) == (3.5, [8, 4, 2, 4, 3.5])


def test_only_a_last_value_that_is_not_finite_is_a_divergence():
    recovers, ends = seed({1: math.nan, 2: 1}), seed({1: 1, 2: -math.inf})
    assert result_of([recovers], LOSS, have_ended=True).diverged_at is None
    assert result_of([ends], LOSS, have_ended=False).diverged_at is None
    assert result_of([recovers, ends], LOSS, have_ended=True).diverged_at == 2


def test_a_long_curve_is_thinned_and_keeps_its_last_value():
    result = result_of([seed({n: n for n in range(1, 9002)})], LOSS, have_ended=True)
    assert MOST_POINTS / 2 <= len(result.steps) <= MOST_POINTS + 1
    assert (result.scores[:, 0].tolist(), result.steps[-1]) == (result.steps.tolist(), 9001)


def test_no_reported_name_is_refused_by_mlflow_or_taken_for_one_of_nnags():
    result = result_of([seed({1: 1})], LOSS, have_ended=True)
    own = [
        *records.final_values(result, Outcome(1.0), 2),
        *records.verdict_values(nothing_to_check()),
    ]
    assert [name for name in own if not is_nnags(name)] == ["final_loss", "best_loss", "final:loss"]
    awkward = [*own, "acc@1", "acc#1", "a b", "", "../x", "/a//b/", ".", "é" * 300]
    names = curve_names(awkward, LOSS)
    for name in names.values():
        _validate_metric_name(name)
    assert len({*names.values(), *own}) == len(names) + len(own)


def test_the_output_keeps_its_two_ends_and_no_overwritten_bar():
    kept = KeptOutput()
    kept.begin_run("seed 0")
    for number in range(60_000):
        kept.add(b"line %d\n" % number)
    for percent in range(101):
        kept.add(b"\r\x1b[1m%d%%" % percent)
    kept.add(b"\r\nthe end \xff")
    text = kept.text()
    assert text.startswith("[nnag] seed 0\nline 0\n")
    assert text.endswith("line 59999\n100%\nthe end \ufffd")
    assert 0 < len(text) - output.FIRST_BYTES - output.LAST_BYTES < 100
    assert "bytes are left out" in text
    kept.begin_run("seed 1")
    assert kept.ending() == "It wrote nothing."


def test_pruning_compares_at_the_same_seed_and_step_once_a_runs_length_is_known(project):
    def trial(number, level, steps, state=TrialState.RUNNING):
        outcome = Outcome()
        add_progress(
            outcome, [seed({n: level + 1 / (n + 1) for n in range(last + 1)}) for last in steps]
        )
        return Trial(number, "mine", {}, state=state, outcome=outcome)

    def is_pruned(candidate, others, keys="", pruner="median"):
        plan = project.command("", keys=keys, top=f"seeds: 2\nsearch: {{pruner: {pruner}}}")
        return Pruner(plan, plan.spaces[0]).is_hopeless(candidate, [candidate, *others])

    running = [trial(number, 1, [9]) for number in (1, 2)]
    ended = [trial(number, 1, [18, 18], TrialState.COMPLETE) for number in (1, 2)]
    assert not is_pruned(trial(3, 5, [9]), running)
    assert is_pruned(trial(3, 5, [9]), running, "last_step: 18")
    assert [is_pruned(trial(3, 5, [last]), ended) for last in (3, 4)] == [False, True]
    assert is_pruned(trial(0, 5, [9]), ended, pruner="hyperband")
    assert not is_pruned(trial(3, 0.99, [4]), ended)  # though far behind their last values
    assert not is_pruned(trial(3, 5, [18, 18]), ended)
