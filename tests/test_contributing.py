"""CONTRIBUTING.md's method, loss and bound, added to a copy of the source as the page says."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import BIN, BLOCK, ROOT

IN_THE_SERVICE = """
import nnag
from nnag.theory.verdicts import verify
from nnag.trace import Trace
from tuning.core.locations import Locations
from tuning.core.trials import Trial
from tuning.planning.checking import make_plan
from tuning.runners.runner import Context, Pack
from tuning.sweepfile.loading import load_sweep

def test_a_sweep_file_can_name_them(tmp_path, request):
    assert nnag.__file__ == str(request.config.rootpath / "nnag/__init__.py")
    methods = {"heavy-ball": {"lr": "0.003/L", "friction": 0.2}, "perturbed-gd": {"lr": "0.9/L"}}
    sweep = {"task": "huber", "budget": {"passes": 20}, "methods": methods}
    plan = make_plan(load_sweep(sweep, Locations(tmp_path)), Locations(tmp_path))
    for space in plan.spaces:
        pack = Pack(space.label, [Trial(0, space.label, space.fixed)], plan.budget, range(3))
        [[update]] = plan.runner.run(pack, Context())
        trace = Trace.from_bytes(update.files["trace"])
        assert trace.gaps[-1].mean() < trace.gaps[0].mean() / 2
        assert verify(trace).audit.result == "passed"
    assert "its own bound (the textbook bound) holds." in verify(trace).sentence
"""
ENROLLED = ["convex/test_pack.py", "convex/test_linear_model.py", "networks/test_methods.py"]
CASES = "added or (heavy-ball and not test_pack) or (huber and (heavy-ball or not test_pack))"


def patched(text, diff):
    for hunk in diff.split("@@\n"):
        lines = hunk.splitlines(keepends=True)
        before, after = ("".join(each[1:] for each in lines if each[0] != cut) for cut in "+-")
        assert text.count(before) == 1, f"CONTRIBUTING.md's example no longer fits at {before!r}"
        text = text.replace(before, after)
    return text


@pytest.mark.slow
def test_each_takes_one_source_file_and_its_entry_in_a_catalogue(cache):
    # Numba finds the new loss's kernel again only if the copy is always in the same place.
    copy, kernels = cache.mkdir("contributing-source"), cache.mkdir("contributing-kernels")
    for package in ("nnag", "tuning", "tests"):
        shutil.rmtree(copy / package, ignore_errors=True)
        shutil.copytree(ROOT / package, copy / package)
    shutil.copy(ROOT / "pyproject.toml", copy)
    blocks = [block for block in BLOCK.findall((ROOT / "CONTRIBUTING.md").read_text()) if block[1]]
    in_source = [(language, name) for language, name, _ in blocks if name.startswith("nnag/")]
    assert [(language, name.endswith("catalogue.py")) for language, name in in_source] == 3 * [
        ("python", False),
        ("diff", True),
    ]
    for language, name, text in blocks:
        file = copy / name
        file.write_text(patched(file.read_text(), text) if language == "diff" else text)
    new_files = [name for language, name in in_source if language == "python"]
    subprocess.run([BIN / "ruff", "check", *new_files], cwd=copy, check=True)

    (copy / "tests/test_added.py").write_text(IN_THE_SERVICE)
    files = ["tests/test_added.py", *(f"tests/nnag/{name}" for name in ENROLLED)]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-v", "-k", CASES, *files],
        cwd=copy,
        env=os.environ | {"PYTHONPATH": str(copy), "NUMBA_CACHE_DIR": str(kernels)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    for case in (
        "heavy-ball-huber-dense-None] PASSED",
        "update[heavy-ball] PASSED",
        "[huber] PASSED",
    ):
        assert case in done.stdout
