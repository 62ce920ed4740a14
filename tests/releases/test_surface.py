"""Today's public surface against that of each release."""

import copy
import shutil

import pytest

import nnag
import tuning
from tests.releases import surface
from tests.releases.recorded import HERE, RELEASES, surface_of
from tests.support import ROOT

# By release, and by the words with which docs/upgrading.md tells of them. Add none for a new
# change: keep the promise instead.
ACCEPTED = {
    "0.1.0": {
        "`quickstart` had five methods": [
            ("labels of quickstart", label) for label in ("nnag", "nnag+svrg", "sgd", "svrg")
        ],
        "`cifar10` had `adam`": [("labels of cifar10", "adam")],
        "`check --json` always gave `task.smoothness`": [
            ("JSON of check binary", ".task.smoothness: number")
        ],
    }
}
COLUMNS_WERE_INSERTED_BY = "0.8.0"


def accepted(release):
    """The differences from a release that users have been told of."""
    told = {found for listed in ACCEPTED.get(release, {}).values() for found in listed}
    if release == "0.1.0":
        moved = surface.breaks(surface_of(release), surface_of(COLUMNS_WERE_INSERTED_BY))
        told |= {
            (subject, fact)
            for subject, fact in moved
            if subject.startswith("columns of") and fact.startswith("inserts")
        }
    return told


def is_output(subject):
    return subject.startswith(("JSON of", "columns of", "attrs of"))


@pytest.fixture(scope="module")
def interface():
    described = surface.new_surface()
    surface.add_interface(described)
    return described


@pytest.mark.parametrize("release", RELEASES)
def test_the_names_commands_and_keys_of_each_release_are_kept(interface, release):
    found = surface.breaks(surface_of(release), interface)
    assert {pair for pair in found if not is_output(pair[0])} == {
        pair for pair in accepted(release) if not is_output(pair[0])
    }


@pytest.mark.slow
def test_the_json_and_the_columns_of_each_release_are_kept(in_process, monkeypatch):
    folder = in_process.workspace.parent
    shutil.copytree(HERE / "project", folder, dirs_exist_ok=True)
    monkeypatch.chdir(folder)
    for sweep in surface.DESCRIBED_SWEEPS:
        tuning.run_sweep(f"{sweep}.yaml")
    outputs = surface.new_surface()
    surface.add_outputs(outputs)
    for release in RELEASES:
        found = surface.breaks(surface_of(release), outputs)
        assert {pair for pair in found if is_output(pair[0])} == {
            pair for pair in accepted(release) if is_output(pair[0])
        }, release


def test_each_accepted_difference_is_on_the_page_on_upgrading():
    page = (ROOT / "docs/upgrading.md").read_text()
    assert [words for told in ACCEPTED.values() for words in told if words not in page] == []
    assert f"Release {COLUMNS_WERE_INSERTED_BY} also put new columns among" in page


def test_a_changed_signature_and_a_lost_name_are_noticed(monkeypatch):
    def run_sweep(name, sweep, *, overrides=(), workspace=None, storage=None, address=None):
        pass

    monkeypatch.setattr(tuning, "run_sweep", run_sweep)
    monkeypatch.setattr(nnag, "__all__", [name for name in nnag.__all__ if name != "NAG"])
    changed = surface.new_surface()
    surface.add_interface(changed)
    assert set(surface.breaks(surface_of("0.8.0"), changed)) >= {
        ("nnag", "NAG"),
        ("tuning.run_sweep()", "tracking_uri"),
        ("tuning.run_sweep()", "overrides=None"),
        ("tuning.run_sweep()", "inserts name"),
        ("tuning.run_sweep()", "requires name"),
    }


COLUMNS = "ordered", "columns of export convex"
FLAGS = "offered", "command nnag run"
FIELDS = "offered", "JSON of status convex"
KEYS = "required", "sweep file"


@pytest.mark.parametrize(
    ("place", "change", "noticed"),
    [
        (COLUMNS, lambda names: names.append("new"), []),
        (COLUMNS, lambda names: names.insert(1, "new"), ["inserts new"]),
        (COLUMNS, lambda names: names.remove("state"), ["state"]),
        (COLUMNS, lambda names: names.reverse(), ["reordered"]),
        (FLAGS, lambda flags: flags.insert(0, "--new"), []),
        (FLAGS, lambda flags: flags.remove("--json"), ["--json"]),
        (FIELDS, lambda fields: fields.remove(".planned: number"), [".planned: number"]),
        (KEYS, lambda keys: keys.remove("budget"), []),
        (KEYS, lambda keys: keys.append("seeds"), ["requires seeds"]),
    ],
)
def test_additions_pass_and_removals_and_moves_fail(place, change, noticed):
    part, subject = place
    release = surface_of("0.8.0")
    later = copy.deepcopy(release)
    change(later[part][subject])
    assert surface.breaks(release, later) == [(subject, fact) for fact in noticed]
