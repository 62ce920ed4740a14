"""The built wheel, installed apart from the source tree, and the manual's examples and links."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

import nnag
from tests import pretrained
from tests.support import BIN, BLOCK, ROOT, QuickShell

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
FIRST_PAGE = ROOT / "docs/getting-started.md"
OTHER_PAGES_WITH_EXAMPLES = [
    page
    for page in PAGES
    if page != FIRST_PAGE and re.search("^```(sh|python)\n", page.read_text(), re.MULTILINE)
]


def lend_compiled_kernels(packages):
    """Numba trusts its cache if the source files have the same size and time."""
    for source in (ROOT / "nnag/convex").rglob("*.py"):
        shutil.copystat(source, packages / source.relative_to(ROOT))
    for cached in (ROOT / "nnag/convex").rglob("*.nb[ic]"):
        copy = packages / cached.relative_to(ROOT)
        copy.parent.mkdir(exist_ok=True)
        shutil.copy(cached, copy)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs a command in an environment that has the wheel, and borrows only its dependencies."""
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder],
        cwd=ROOT,
        check=True,
    )
    venv.create(folder / "env")
    install = ["install", "--quiet", "--no-deps", "--no-index", *folder.glob("*.whl")]
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", folder / "env/bin/python", *install], check=True
    )
    [packages] = folder.glob("env/lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    lend_compiled_kernels(packages)

    def run(command, where, **variables):
        environment = os.environ | {"PATH": f"{folder}/env/bin{os.pathsep}{os.environ['PATH']}"}
        done = subprocess.run(
            command, cwd=where, env=environment | variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert "Traceback" not in done.stderr
        return done.stdout

    run.packages = packages
    return run


@pytest.mark.slow
def test_the_wheel_is_whole(run, tmp_path):
    assert run(["python", "-c", "import tuning; print(tuning.__file__)"], tmp_path).startswith(
        str(run.packages)
    )
    assert [(run.packages / package / "py.typed").exists() for package in ("nnag", "tuning")] == [
        True,
        True,
    ]
    assert run(["nnag", "--version"], tmp_path) == f"nnag {nnag.__version__}\n"
    completing = {"_NNAG_COMPLETE": "complete_bash", "COMP_WORDS": "nnag run qu", "COMP_CWORD": "2"}
    assert run(["nnag"], tmp_path, **completing).split() == ["quickstart"]


def examples(page, folder):
    """Write the page's files as they come, and yield its other blocks that are meant to run."""
    for language, title, text in BLOCK.findall(page.read_text()):
        if title:
            (folder / title).write_text(text)
        elif language in ("sh", "python"):
            yield language, text


@pytest.mark.server
def test_a_newcomers_first_page_runs_as_written_from_the_wheel(run, tmp_path):
    blocks = list(examples(FIRST_PAGE, tmp_path))
    assert {language for language, _ in blocks} == {"sh"}
    for _, text in blocks:
        run(["sh", "-ec", text], tmp_path)
    assert (tmp_path / "report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("doc", OTHER_PAGES_WITH_EXAMPLES, ids=lambda doc: doc.stem)
def test_the_other_examples_run(doc, in_process, tmp_path, monkeypatch):
    """In this process, which saves loading torch, MLflow and Ray for each command."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    for language, text in examples(doc, tmp_path):
        if language == "python":
            exec(text, {"__name__": "__main__"})
            continue
        if "reviews.yaml" in text and not pretrained.is_downloaded():
            pytest.skip(f"{pretrained.NAME} has not been downloaded")
        for line in filter(None, text.replace("\\\n", " ").splitlines()):
            command, may_fail, _ = line.partition(" || ")
            program, *words = shlex.split(command, comments=True)
            if program == "nnag" and ">" not in words:
                QuickShell(tmp_path)(*words, code=1 if may_fail else 0)
            else:
                path = f"{BIN}{os.pathsep}{os.environ['PATH']}"
                subprocess.run(["sh", "-ec", line], env=os.environ | {"PATH": path}, check=True)


@pytest.mark.parametrize("doc", PAGES, ids=lambda doc: doc.stem)
def test_links_lead_somewhere(doc):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", doc.read_text()):
        target = doc.parent / file if file else doc
        assert target.exists()
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_scripts_parse():
    for script in ("slurm.sbatch", "stack.sh", "start.sh"):
        subprocess.run(["bash", "-n", ROOT / "docker" / script], check=True)


@pytest.mark.parametrize("name", ["cloudpickle", "mlflow", "numba", "optuna", "ray", "torch"])
def test_a_plain_install_gets_the_minor_release_that_is_tested(name):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    [allowed] = (each.specifier for each in map(Requirement, declared) if each.name == name)
    [pin] = re.findall(f"^{name}==(.+)", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    major, minor = Version(pin).release[:2]
    versions = [f"{major}.{minor - 1}.99", pin, f"{major}.{minor + 1}"]
    assert list(allowed.filter(versions)) == [pin]
