"""A run's working folder: what it has, what is kept of it, and what it shares with other runs."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tuning.runners.script import folders
from tuning.runners.script.folders import WorkingFolder


def listing(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if not path.is_dir())


def folder_of(project, script="", keys="", name="0"):
    plan = project.command(script, keys=keys)
    return WorkingFolder(plan.workload.files, project.kept(plan) / name)


def doubts_after(folder, act, other_run=None):
    with folder:
        time.sleep(0.02)  # as a script takes to start, which is over a tick of the files' clock
        act(folder.path)
        return list(folder.doubts(other_run))


@pytest.mark.slow
def test_runs_at_the_same_time_each_keep_their_own_files(project):
    script = """
    import os, pathlib, sys, time
    here = pathlib.Path(__file__).resolve().parent
    assert here == pathlib.Path.cwd() == pathlib.Path(sys.path[0])
    assert here.samefile(os.environ["PWD"])
    open("best.pt", "w").write(sys.argv[1])
    open("out/model", "w").write(sys.argv[1])
    time.sleep(0.2)
    print('{"loss": %s}' % open("best.pt").read())
    """
    project.write("best.pt", "earlier")
    (project.folder / "out").mkdir()
    project.write("t.py", script)
    run = f"[python, {project.folder}/t.py, '{{w}}']"
    methods = "{a: {w: 1}, b: {w: 2}}"
    plan = project.plan(f"task: {{kind: command, run: {run}, objective: loss}}\nmethods: {methods}")
    outputs = project.kept(plan).parent
    with ThreadPoolExecutor(2) as pool:
        updates = list(pool.map(lambda n: project.last(plan, "ab"[n], number=n), range(2)))
    assert [(each.outcome.objective, each.outcome.warnings) for each in updates] == [
        (1, []),
        (2, []),
    ]
    assert listing(outputs) == [
        f"trial-{n}/seed-0/{name}" for n in (0, 1) for name in ("best.pt", "out/model")
    ]
    assert (project.folder / "best.pt").read_text() == "earlier"


def test_a_run_has_the_files_as_they_were_and_links_to_the_rest(project):
    for name in ("conf/base.yaml", "earlier/model.pt", "other/old.pt"):
        project.write(name, "old")
    folder = folder_of(project, "'conf'", "ignore: [earlier, other/*.pt]")
    for name in ("t.py", "conf/base.yaml", "conf/added.yaml", "other/rows.csv"):
        project.write(name, "new")
    with folder:
        names = {path.name for path in folder.path.iterdir()}
        assert names == {"t.py", "s.yaml", "conf", "earlier", "other"}  # and not the workspace
        assert {name: (folder.path / name).read_text() for name in listing(folder.path)} == {
            "t.py": "'conf'",
            "s.yaml": (project.folder / "s.yaml").read_text(),
            "conf/base.yaml": "old",
            "other/rows.csv": "new",
        }
    assert not folder.path.exists()


def test_a_path_that_leads_upwards_reads_the_original_and_writes_in_private(project, monkeypatch):
    monkeypatch.setattr("tuning.planning.script_files.MOST_NAMED_FILES", 0)
    project.write("big/rows.csv", "rows")
    inner = type(project)(project.folder / "src")
    with folder_of(inner, "'../big', '../out'") as folder:
        assert (folder.path / "../big/rows.csv").read_text() == "rows"
        (folder.path / "../out").write_text("")
    assert listing(inner.folder / ".nnag/trials") == ["s/trial-0/0/out"]


@pytest.mark.parametrize("name", ["old.pt", "out/deep/old.pt", "out/deep/new.pt"])
@pytest.mark.parametrize("key", [None, "ignore", "shared"])
def test_a_write_through_a_link_gets_a_warning_unless_a_key_settles_it(project, name, key):
    def write(folder):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("new")

    for each in ("old.pt", "out/deep/old.pt"):
        project.write(each, "old")
    doubts = doubts_after(folder_of(project, keys=f"{key}: [old.pt, out]" if key else ""), write)
    assert [each.split()[0] for each in doubts] == ([] if key else [name.split("/")[0]])
    original = project.folder / name
    assert (original.exists() and original.read_text() == "new") == (key != "ignore")


def test_reading_is_no_doubt_unless_there_is_too_much_to_check(project, monkeypatch):
    def read(folder):
        (folder / "lib/a.py").read_text()
        project.write("lib/__pycache__/a.pyc", "")

    project.write("lib/a.py", "")
    project.write("lib/b.py", "")
    assert doubts_after(folder_of(project), read) == []
    monkeypatch.setattr(folders, "MOST_FILES_CHECKED", 1)
    (project.folder / "lib/c.py").touch()
    [doubt] = doubts_after(folder_of(project), lambda folder: (folder / "lib/a.py").read_text())
    assert "lib, which has too many files" in doubt


def test_a_download_that_runs_repeat_gets_a_warning_and_can_be_shared(project):
    def download(folder):
        (folder / "data").mkdir(exist_ok=True)
        (folder / "data/rows").write_bytes(bytes(folders.LEAST_BYTES_OF_A_DOWNLOAD))

    first = folder_of(project)
    assert doubts_after(first, download) == []
    [doubt] = doubts_after(folder_of(project, name="1"), download, first.path)
    assert "the same data/rows" in doubt
    assert (
        doubts_after(folder_of(project, keys="shared: data", name="2"), download, first.path) == []
    )
    assert (project.folder / "data/rows").exists()


def test_what_an_interrupted_run_left_is_kept_apart_from_the_next(project):
    killed = folder_of(project).__enter__()
    (killed.path / "log").write_text("")
    with folder_of(project) as folder:
        killed.__exit__()  # late, as by a worker that was only cancelled
        assert [(folder.path / name).exists() for name in ("t.py", "log")] == [True, False]
    assert listing(folder.path.parent) == ["0.attempt-1/log"]
