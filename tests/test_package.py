"""The built wheel, installed apart from the source tree, and the docs' examples run with it."""

import os
import re
import subprocess
import sys
import sysconfig
import venv

import pytest

import nnag
from tests.support import BLOCK, ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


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


@pytest.mark.server
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("^```(sh|python)\n", page.read_text(), re.MULTILINE)],
    ids=lambda page: page.stem,
)
def test_the_examples_run(run, page, tmp_path):
    for language, title, text in BLOCK.findall(page.read_text()):
        if title:
            (tmp_path / title).write_text(text)
        elif language in ("sh", "python"):
            run(["sh", "-ec", text] if language == "sh" else ["python", "-c", text], tmp_path)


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
