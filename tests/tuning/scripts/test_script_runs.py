"""A runner with real scripts: what they get, how they fail, their checkpoints and their ranks."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from nnag.scripts.channel import EXTRA_STEPS, LENGTH, MOST_STEPS
from tests.support import free_port, wait_for
from tuning.core.result import Result
from tuning.core.trials import FileKind, Stage, TrialState
from tuning.runners.runner import Context, Rank
from tuning.runners.script import checkpoints

pytestmark = pytest.mark.slow
SCORE = "print('{\"loss\": 1}')"


def result_of(update):
    return Result.from_bytes(update.files[FileKind.TRACE])


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_script_gets_text_its_seeds_and_its_share(project, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "secret")
    script = f"""
    import json, os, sys
    print(json.dumps([sys.executable, sys.argv[1:], dict(os.environ)]), file=open("seen", "a"))
    {SCORE}
    """
    arguments = '"{n}", "--x={a.b}", "{on}", "{on?-f}", "{text}", "{width}", "{seed}"'
    methods = "{a: {n: {low: 31, high: 33, integer: true}, a.b: {low: 1, high: 2, log: true}, "
    methods += "on: true, text: '$(touch hit); x'}}"
    keys = "env: {Own_Seed: 's{seed}'}, params: {width: 1e3}, shared: seen"
    project.write("seen", "")
    plan = project.command(script, arguments, keys, methods, "seeds: 2")
    update = project.last(plan, context=Context(("cuda:0",), gpu_share=0.25, threads=3))
    assert (update.state, update.outcome.warnings) == (TrialState.COMPLETE, [])
    project.last(plan)
    seen = list(map(json.loads, (project.folder / "seen").read_text().splitlines()))
    python, given, variables = seen[1]
    assert python == sys.executable
    assert given == ["32", f"--x={2**0.5!r}", "true", "-f", "$(touch hit); x", "1e3", "1"]
    assert (variables["Own_Seed"], variables["OMP_NUM_THREADS"]) == ("s1", "3")
    assert variables["PYTORCH_CUDA_ALLOC_CONF"].endswith("per_process_memory_fraction:0.25")
    assert ("RAY_AUTH_TOKEN" in variables, seen[2][2]["CUDA_VISIBLE_DEVICES"]) == (False, "")


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (f"{SCORE}\n1 / 0", ["exit code 1", "ZeroDivisionError"]),
        ("import os; print('bye'); os.kill(os.getpid(), 9)", ["signal 9", "memory", "bye"]),
        ("print('loss: 1')", ["no score `loss`", "task.patterns", "loss: 1"]),
        ("print('{\"loss\": [1, 2]}')", ["not a single number"]),
        ("while True: print('y' * 999)", ["flooded", "64 MB", "yyy"]),
        ("import os\nwhile True: os.write(2, b'\\0' * 9999)", ["flooded"]),
    ],
)
def test_a_failure_has_its_cause_and_the_last_lines(project, script, words):
    update = project.last(project.command(script))
    assert (update.state, update.outcome.objective) == (TrialState.FAILED, None)
    assert [each for each in words if each not in update.outcome.error] == []
    assert (len(update.outcome.error) < 4000, "\0" in update.outcome.error) == (True, False)
    assert len(update.files[FileKind.OUTPUT]) < 2**19


def test_a_seed_that_diverges_ends_a_search_but_not_a_confirmation(project):
    plan = project.command("print('{\"loss\": NaN}')", '"{seed}"', top="seeds: 2")
    updates = [project.last(plan, stage=stage) for stage in (Stage.SEARCH, Stage.CONFIRM)]
    assert [(each.state, result_of(each).scores.size) for each in updates] == [
        (TrialState.DIVERGED, 1),
        (TrialState.DIVERGED, 2),
    ]


@pytest.mark.parametrize(
    ("line", "state", "words"),
    [
        ("pass", "failed", "never got lr"),
        ("trial.params.get('rl'), trial.seed", "complete", "not seen to read lr"),
        ("trial.params['lr']", "complete", "never got its seed"),
        ("dict(**trial.params), trial.seed", "complete", None),
        ("{} | trial.params, trial.seed", "complete", None),
        ("trial.params.copy(), trial.seed", "complete", None),
        ("json.dumps(trial.params), trial.seed", "complete", None),
    ],
)
def test_what_the_script_ignores_does_not_pass_without_a_word(project, line, state, words):
    script = f"import json, nnag\ntrial = nnag.trial()\n{line}\nnnag.report(loss=1)"
    update = project.last(project.command(script, methods="{a: {lr: [1, 2]}}", top="confirm: 2"))
    said = [*filter(None, [update.outcome.error]), *update.outcome.warnings]
    assert (update.state, [words in each for each in said]) == (state, [True] if words else [])


@pytest.mark.parametrize(
    ("step", "loss", "uses", "words"),
    [
        (13, "1", [], "well before task.last_step"),
        (13, "nan", [], None),
        (99, "1", [LENGTH, MOST_STEPS], None),
        (99, "1", [LENGTH], "far fewer steps"),
        (99, "1", [LENGTH, MOST_STEPS, EXTRA_STEPS], "far more steps"),
    ],
)
def test_a_run_far_from_its_declared_length_gets_a_warning(project, step, loss, uses, words):
    script = f"""
    from nnag.scripts.channel import Channel
    list(map(Channel.of_this_process().note_use, {uses}))
    print('{{"step": {step}, "loss": {loss}}}')
    """
    outcome = project.last(project.command(script, keys="last_step: 100")).outcome
    assert outcome.error is None
    assert [words in each for each in outcome.warnings] == ([True] if words else [])


def test_a_script_that_does_not_build_the_entrys_optimizer_fails(project):
    update = project.last(project.command(SCORE, '"{lr}"', methods="[adam]"))
    assert "never called nnag.trial().optimizer" in update.outcome.error


def test_reporting_loads_no_large_library_and_works_outside_a_sweep(project):
    script = """
    import contextlib, io, sys, nnag
    trial = nnag.trial(lr=0.5)
    assert list(trial.checkpoint_dir.iterdir()) == []
    nnag.report({"a/b": trial.seed}, step=1, loss=9)
    with contextlib.redirect_stdout(io.StringIO()):
        nnag.report(step=2, loss=trial.params["lr"])
    assert not {"torch", "numpy"} & sys.modules.keys()
    """
    plan = project.command(script, methods="{a: {lr: 0.25}}")
    assert result_of(project.last(plan)).scores.tolist() == [[9], [0.25]]
    alone = subprocess.check_output([sys.executable, project.folder / "t.py"])
    assert json.loads(alone) == {"a/b": 0, "step": 1, "loss": 9}


def test_a_function_returns_its_score(project):
    code = """
    import nnag
    def one(seed, width: int, checkpoint_dir, act="relu"):
        nnag.report(step=3, score=99)
        return seed + len(range(width)) + len(act)
    def several(**given):
        return {"score": given["a.b"], "other": given["seed"]}
    def wrong():
        return object()
    """
    project.write("lib/f.py", code)

    def last(name, entry):
        task = f"{{kind: function, function: 'lib/f.py:{name}'}}"
        return project.last(project.plan(f"task: {task}\nmethods: {{a: {entry}}}\nseeds: 2"))

    assert last("one", "{width: {low: 8, high: 12}, act: on}").outcome.objective == 12.5
    assert result_of(last("several", "{a.b: 2}")).series["other"].values.tolist() == [[0, 1]]
    assert "Return one number" in last("wrong", "").outcome.error


FAMILY = """
import os, signal, subprocess, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
child = subprocess.Popen(["sleep", "300"])
if not os.fork():  # a daemon: in a new session, and with no parent left
    os.setsid()
    if pid := os.fork():
        open("out/pids.part", "w").write(f"{os.getppid()} {child.pid} {pid}")
        os._exit(0)
    time.sleep(300)
os.wait()
os.rename("out/pids.part", "out/pids")
print('{"loss": 1}')
time.sleep(float(sys.argv[1]))
"""


@pytest.mark.parametrize("end", ["by itself", "pruned", "interrupted", "killed", "keeper killed"])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_no_process_is_left(project, end):
    plan, file = (
        project.command(FAMILY, "0" if end == "by itself" else "300", "shared: out"),
        project.folder / "out/pids",
    )
    if end == "by itself":
        assert project.last(plan).outcome.objective == 1
    elif end == "pruned":
        assert project.last(plan, context=Context(should_stop=lambda: [0])).state == "running"
    elif end == "keeper killed":
        news = project.news(plan)
        next(news)
        psutil.Process(int(file.read_text().split()[0])).parent().kill()
        assert list(news) == []  # so the trial is sent again
    else:
        worker = multiprocessing.get_context("fork").Process(target=project.last, args=[plan])
        worker.start()
        wait_for(file.exists)
        folder = Path(psutil.Process(int(file.read_text().split()[0])).environ()["NNAG_TRIAL"])
        if end == "killed":  # with its own children, as Ray does when it retires a worker
            psutil.Process(worker.pid).children()[0].kill()
        os.kill(worker.pid, signal.SIGKILL if end == "killed" else signal.SIGINT)
        worker.join()
        wait_for(lambda: not folder.exists(), 20)
    assert [is_gone(int(pid)) for pid in file.read_text().split()] == [True] * 3


RESUMING = """
import json, os, pathlib, sys, time, nnag
folder, seed = pathlib.Path(sys.argv[1]), int(sys.argv[2])
done = int((folder / "a").read_text()) if (folder / "a").exists() else 0
assert not done or (folder / "last").read_text() == str(done)
print("from", done)
def save(step):
    (folder / "a").write_text(str(step))
    time.sleep(0.02)
    with open(folder / "b", "w") as file:
        time.sleep(0.02)
        file.write(str(step))
    done or step > 1 or (folder / "last").symlink_to(folder / "b")
for step in range(done + 1, 5):
    time.sleep(0.25 * ("print" in sys.argv[3]))
    score = {"step": step, "loss": seed + 1 / step}
    for action in sys.argv[3].split("-"):
        if action == "save":
            save(step)
        else:
            print(json.dumps(score)) if action == "print" else nnag.report(score)
"""


@pytest.mark.parametrize("order", ["save-report", "report-save", "save-print", "print-save"])
def test_each_checkpoint_is_whole_and_resumes_to_the_same_result(project, order):
    seeds = 1 if "print" in order else 2
    plan = project.command(
        RESUMING, f'"{{checkpoint_dir}}", "{{seed}}", {order}', top=f"seeds: {seeds}"
    )
    *running, whole = project.news(plan, checkpoint_seconds=0)
    taken = [
        each.files[FileKind.CHECKPOINT] for each in running if FileKind.CHECKPOINT in each.files
    ]
    assert taken
    outputs = ""
    for checkpoint in taken[-4:] if seeds > 1 else taken[-1:]:
        resumed = project.last(plan, context=Context(checkpoints={0: checkpoint}))
        assert (resumed.outcome.error, resumed.outcome.warnings) == (None, [])
        assert result_of(resumed).scores.tolist() == result_of(whole).scores.tolist()
        outputs += resumed.files[FileKind.OUTPUT].decode()
    assert any(f"from {step}" in outputs for step in (1, 2, 3))
    assert whole.files[FileKind.CHECKPOINT] == b""


def test_a_folder_over_the_limit_is_not_kept_and_gets_a_warning(project, monkeypatch):
    monkeypatch.setattr(checkpoints, "MOST_BYTES", 1)
    plan = project.command(RESUMING, '"{checkpoint_dir}", "{seed}", save-report')
    updates = list(project.news(plan, checkpoint_seconds=0))
    assert not any(each.files.get(FileKind.CHECKPOINT) for each in updates)
    assert "beyond the limit" in updates[-1].outcome.warnings[0]


def on_two_ranks(project, plan, nodes=1):
    port = free_port()

    def run(number):
        rank = Rank(number, 2, number * (nodes == 1), 2 // nodes, "127.0.0.1", port, ("3", "5"))
        return list(project.news(plan, context=Context(rank=rank)))

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(run, range(2)))


def test_two_ranks_meet_under_gloo(project):
    script = """
    import os, nnag, torch, torch.distributed as dist
    assert (os.environ["CUDA_VISIBLE_DEVICES"], os.environ["LOCAL_WORLD_SIZE"]) == ("3,5", "2")
    dist.init_process_group("gloo")
    total = torch.tensor(1.0 + int(os.environ["LOCAL_RANK"]), requires_grad=True)
    dist.all_reduce(total.detach())
    nnag.report(loss=total + 100 * dist.get_rank())
    dist.destroy_process_group()
    """
    first, second = on_two_ranks(project, project.command(script))
    assert (first[-1].outcome.objective, first[-1].state, second) == (3, "complete", [])


def test_ranks_begin_each_seed_together(project):
    script = f"""
    import os, sys, time
    rank = os.environ["RANK"]
    print("begin", sys.argv[1], file=open("log", "a"))
    time.sleep(0.2 * (rank == sys.argv[1]))
    print("end", sys.argv[1], file=open("log", "a"))
    {SCORE}
    """
    project.write("log", "")
    on_two_ranks(project, project.command(script, '"{seed}"', "shared: log", top="seeds: 2"))
    assert (project.folder / "log").read_text().split()[1::2] == [*"00001111"]


@pytest.mark.parametrize(
    ("nodes", "folders"), [(1, ["seed-0", "seed-0"]), (2, ["seed-0", "seed-0.rank-1"])]
)
def test_the_ranks_of_a_node_share_its_folders(project, nodes, folders):
    script = f"""
    import os, sys, time, nnag
    time.sleep(0.2 * int(os.environ["RANK"]))  # until rank 0 has ended
    assert os.path.exists(__file__) and nnag.trial().checkpoint_dir.samefile(sys.argv[1])
    print(sys.argv[1], file=open(os.environ["RANK"], "w"))
    {SCORE}
    """
    plan = project.command(script, '"{checkpoint_dir}"')
    kept = project.kept(plan)
    assert on_two_ranks(project, plan, nodes)[0][-1].state == "complete"
    written = [(kept / folder / str(rank)).read_text() for rank, folder in enumerate(folders)]
    assert len(set(written)) == nodes
    assert not any(Path(each.strip()).exists() for each in written)


def test_a_rank_that_fails_late_fails_the_trial_and_one_that_is_lost_does_not(project):
    late = f"import os, time\n{SCORE}\nif os.environ['RANK'] == '1': time.sleep(0.2); 1 / 0"
    first, [second] = on_two_ranks(project, project.command(late))
    assert (first[-1].state, first[-1].outcome.error) == ("failed", second.outcome.error)
    assert second.outcome.error.startswith("(rank 1) The script ended with the exit code 1.")
    lost = (
        "import os, time\nos.environ['RANK'] == '1' and os.kill(os.getppid(), 9)\ntime.sleep(300)"
    )
    assert on_two_ranks(project, project.command(lost)) == [[], []]
