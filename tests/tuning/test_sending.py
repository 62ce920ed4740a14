"""What travels with a sweep: its data in parts, and the user's own modules."""

import importlib
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from nnag.errors import InputError
from tuning.cluster.bundle import Bundle, open_bundle
from tuning.core import chunked_files
from tuning.core.chunked_files import ChunkedFiles, DamagedPartError
from tuning.core.locations import Locations
from tuning.planning.checking import make_plan
from tuning.planning.definition import definition_of, differences
from tuning.sweepfile.document import Document
from tuning.sweepfile.loading import checked_sweep, load_sweep
from tuning.usercode.bundle import CodeBundle


def modules_of(factory, folder, task_files=()):
    sweep = {"task": {"kind": "torch", "factory": factory}, "budget": {"epochs": 1}}
    document = Document.from_python(sweep | {"methods": "sgd"}, "the sweep")
    return CodeBundle.of(checked_sweep(document, folder), task_files)


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)


def read(folder):
    inside = (each for each in folder.rglob("*") if each.is_file())
    return {each.relative_to(folder).as_posix(): each.read_bytes() for each in inside}


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(chunked_files, "PART_BYTES", 4)


@pytest.fixture(autouse=True)
def imports_forgotten(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    yield
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


NAMES = st.sampled_from(["a", "b c", "é.csv", "d/a", "d/e/f", "z"])


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.dictionaries(NAMES, st.binary(max_size=13)))
@pytest.mark.slow
def test_any_folder_arrives_as_it_was(small_parts, files):
    with tempfile.TemporaryDirectory() as name:
        source, target = Path(name, "source"), Path(name, "far", "target")
        (source / "empty").mkdir(parents=True)
        write(source, files | {".git/hidden": "stays"})
        chunked = ChunkedFiles.of(source)
        ChunkedFiles.from_json(chunked.to_json(), target).unpack(chunked.part)
        assert (read(target), (target / "empty").is_dir()) == (files, True)
        assert ChunkedFiles.of(target).digest == chunked.digest
        assert sum(map(chunked.part_size, range(len(chunked.hashes)))) == len(
            b"".join(files.values())
        )


def test_the_digest_follows_the_content_and_not_the_name(tmp_path):
    write(tmp_path, {"a": "12", "b": "12", "c": "13", "d/x": "12", "e/y": "12"})
    a, b, *others = (ChunkedFiles.of(tmp_path / name).digest for name in "abcde")
    assert (a == b, len({a, *others})) == (True, 4)


def test_damaged_data_never_appears_and_whole_data_is_fetched_once(small_parts, tmp_path):
    write(tmp_path, {"data.csv": "0123456789"})
    chunked = ChunkedFiles.of(tmp_path / "data.csv")
    copy = replace(chunked, path=tmp_path / "far/data.csv")
    with pytest.raises(DamagedPartError):
        copy.unpack(lambda index: chunked.part(index)[: 4 - index])
    assert not any(read(tmp_path / "far").values())
    copy.unpack(chunked.part)
    copy.unpack(pytest.fail)
    assert copy.path.read_text() == "0123456789"
    write(tmp_path, {"data.csv": "01234edited"})
    with pytest.raises(DamagedPartError, match="was changed"):
        chunked.part(1)


def test_imports_are_followed_and_nothing_else_is_taken(tmp_path):
    wanted = {
        "models/net.py": "import os, layers\nfrom shared import x\ndef f(): import zoo.vit, ns.a",
        "models/layers.py": "try:\n  import broken\nexcept SyntaxError: pass\nimport net",
        "models/broken.py": "print 'old'",
        "shared.py": "",
        "zoo/__init__.py": "",
        "zoo/vit.py": "",
        "zoo/by_name/resnet.py": "import far",
        "far.py": "",
        "ns/a.py": "from . import b\nfrom .deep.c import *",
        "ns/b.py": "",
        "ns/deep/c.py": "from ..d import x",
        "ns/d.py": "",
    }
    unwanted = ["secrets.py", "ns/e.py", "zoo/big.bin", "zoo/.ipynb_checkpoints/vit.py", "notes.py"]
    write(tmp_path, wanted | dict.fromkeys(unwanted, ""))
    assert list(modules_of("models/net.py:build", tmp_path).files) == sorted(map(Path, wanted))
    assert Path("far.py") in modules_of("zoo:build", tmp_path).files


def test_modules_loaded_in_other_ways_count_but_an_environment_beside_them_does_not(tmp_path):
    packages = ".venv/lib/site-packages"
    write(tmp_path, {"m.py": "import third", "lib/chosen.py": "", f"{packages}/third.py": ""})
    sys.path += [str(tmp_path / "lib"), str(tmp_path / packages)]
    importlib.import_module("chosen"), importlib.import_module("third")
    modules = modules_of("m:build", tmp_path)
    assert list(modules.files) == [Path("lib/chosen.py"), Path("m.py")]
    assert modules.import_folders == [Path(), Path("lib")]


def test_a_digest_follows_each_file_that_a_worker_may_import_and_its_folder(tmp_path):
    files = {"m.py": "import layers", "layers.py": "", "notes.py": ""}
    write(tmp_path / "a", files)
    write(tmp_path / "b", files)
    write(tmp_path, {"far.py": ""})

    def digest(folder="a"):
        return modules_of("m:build", tmp_path / folder, [tmp_path / "far.py"]).digest

    digests = [digest(), digest("b")]
    write(tmp_path, {"a/notes.py": "# nothing imports this"})
    assert digest() == digests[0]
    for file in ("a/layers.py", "far.py"):
        write(tmp_path, {file: "# edited"})
        digests.append(digest())
    assert len(set(digests)) == 4


def test_only_the_users_files_on_a_shared_ray_keep_a_sweep_off_prestarted_workers(tmp_path):
    from tuning.running.ray_pool import _cpu_environment

    write(tmp_path, {"m.py": ""})
    own = SimpleNamespace(code=modules_of("m:build", tmp_path))
    assert own.code.digest in _cpu_environment(own, private=False)["env_vars"].values()
    assert _cpu_environment(own, private=True) is None
    for code in (None, modules_of("torch.nn:Linear", tmp_path)):
        assert _cpu_environment(SimpleNamespace(code=code), private=False) is None


@pytest.mark.parametrize("on_node", ["the same", "another version", "nothing"])
def test_code_is_loaded_in_place_if_a_node_has_it_and_else_from_a_copy(tmp_path, on_node):
    home = tmp_path / "home"
    write(home, {"m.py": "import deep", "src/deep.py": "SIZE = 1"})
    sys.path.insert(0, str(home / "src"))  # as Ray does with the driver's path
    code = modules_of("m:build", home)
    if on_node == "another version":
        write(home, {"src/deep.py": "SIZE = 2"})
    elif on_node == "nothing":
        home.rename(tmp_path / "gone")
    root = code.load(tmp_path)
    assert (root == home) == (on_node == "the same")
    assert importlib.import_module("m").deep.SIZE == 1
    before = list(sys.path), list(sys.meta_path)
    assert code.load(tmp_path) == root
    assert (sys.path, sys.meta_path) == before


FACTORY = """
import torch, nnag, width_of_net
def build(file):
    data = torch.ones(int(file.read_text()), width_of_net.WIDTH), torch.ones(20, 1)
    return nnag.Problem(torch.nn.Linear(width_of_net.WIDTH, 1), torch.nn.MSELoss(), data)
"""


@pytest.mark.parametrize("factory", ["net:build", "../code/net.py:build", "{}/code/net.py:build"])
@pytest.mark.slow
def test_a_bundle_gives_the_same_plan_where_the_users_files_are_not(tmp_path, monkeypatch, factory):
    home, job, locations = tmp_path / "home", tmp_path / "job", Locations(tmp_path / ".nnag")
    code = "sweeps" if factory == "net:build" else "code"
    write(
        home, {f"{code}/net.py": FACTORY, f"{code}/width_of_net.py": "WIDTH = 3", "sweeps/n": "20"}
    )
    monkeypatch.chdir(home / "sweeps")
    task = {"kind": "torch", "factory": factory.format(home), "data": "n"}
    sweep = load_sweep({"task": task, "budget": {"epochs": 1}, "methods": ["sgd"]}, locations)
    here = make_plan(sweep, locations)
    job.mkdir()
    bundle = Bundle(sweep, job)
    bundle.add_data(ChunkedFiles.of(home / "sweeps/n"))
    bundle.close()
    monkeypatch.chdir(job)
    home.rename(tmp_path / "gone")
    del sys.modules["width_of_net"]
    there = open_bundle(job, "sweep", locations)
    assert (there.facts, list(differences(definition_of(here), definition_of(there)))) == (
        here.facts,
        [],
    )


def test_a_bundle_keeps_data_apart_from_a_package_and_brings_the_import_path(tmp_path, monkeypatch):
    home, job, locations = tmp_path / "home", tmp_path / "job", Locations(tmp_path / ".nnag")
    factory = "import data\n" + FACTORY.replace("file.read", "(file / 'n').read")
    files = {"data/__init__.py": "", "data/pets/prepare.py": "", "data/pets/n": "20"}
    write(home, files | {"net.py": factory, "src/width_of_net.py": "WIDTH = 3"})
    monkeypatch.chdir(home)
    sys.path.append(str(home / "src"))  # as PYTHONPATH would
    task = {"kind": "torch", "factory": "net:build", "data": "data/pets"}
    job.mkdir()
    bundle = Bundle(
        load_sweep({"task": task, "budget": {"epochs": 1}, "methods": "sgd"}, locations), job
    )
    bundle.add_data(ChunkedFiles.of(home / "data/pets"))
    bundle.close()
    monkeypatch.chdir(job)
    home.rename(tmp_path / "gone")
    assert open_bundle(job, "sweep", locations).facts.features == 4
    (job / "nnag_data/pets/n").unlink()
    with pytest.raises(InputError, match=r"FileNotFoundError.*Only Python modules and task\.data"):
        open_bundle(job, "sweep", locations)


def test_a_bundle_knows_its_limit_and_names_a_path_that_the_cluster_lacks(tmp_path):
    task = {"kind": "logistic", "data": f"cluster:{tmp_path}/absent.csv"}
    sweep = {"task": task, "budget": {"epochs": 1}, "methods": ["sgd"]}
    bundle = Bundle(load_sweep(sweep, locations := Locations(tmp_path)), tmp_path)
    assert bundle.has_room_for(ChunkedFiles(tmp_path, {".": 99 * 2**20}, [], []))
    assert not bundle.has_room_for(ChunkedFiles(tmp_path, {".": 100 * 2**20}, [], []))
    assert not bundle.has_room_for(
        ChunkedFiles(tmp_path, {str(n): 400 for n in range(200_000)}, [], [])
    )
    bundle.close()
    with pytest.raises(InputError, match=r"nothing at /.*/absent\.csv on the cluster's head"):
        open_bundle(tmp_path, "sweep", locations)


def test_another_function_of_the_same_file_is_another_sweep():
    before, after = ({"task": {"factory": f"m:{name}"}} for name in ("small", "large"))
    assert [each.sentence for each in differences(before, after)] == [
        "the function of task.factory was small and is now large"
    ]


@pytest.mark.slow
def test_a_worker_starts_without_planning_or_the_sweep_files_schema():
    heavy = {"tuning.planning", "tuning.sweepfile.schema", "torch"}
    code = f"import sys, tuning.running.worker; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
