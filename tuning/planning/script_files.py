"""Find the files that a script needs: those that it imports, and those that it names."""

import ast
import contextlib
import itertools
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from nnag.errors import shorten
from nnag.networks.isolation.own_code import is_installed
from tuning.core.locations import Locations
from tuning.core.placeholders import placeholders_in
from tuning.runners.script.launching import PYTHONS
from tuning.sweepfile.kinds import CommandSpec, ScriptSpec
from tuning.sweepfile.loading import ON_CLUSTER, SweepFile
from tuning.sweepfile.script_entries import texts_in
from tuning.sweepfile.script_values import unmarked
from tuning.usercode.bundle import CodeBundle
from tuning.usercode.location import CodeLocation
from tuning.usercode.script_files import ScriptFiles

MOST_SOURCE_BYTES = 90 * 2**20  # which leaves room in the 100 MB that Ray takes with a job
MOST_NAMED_BYTES, MOST_NAMED_FILES = 50 * 2**20, 1000
_MOST_BYTES_SEARCHED = 2**20  # of one file, for the names of others
# Files with these endings are code or settings, and so are searched for the names of others.
_SOURCES = {".py", ".sh", ".bash", ".r", ".jl", ".js", ".lua", ".pl", ".rb"}
_SOURCES |= {".yaml", ".yml", ".toml", ".ini", ".cfg", ".gin"}
_PATH_IN_TEXT = re.compile(r"[\w./~-]+")


def script_files(
    sweep: SweepFile, notes: list[str] | None = None, locations: Locations | None = None
) -> ScriptFiles | None:
    """Gather the files of a sweep's script, or return None if its task is no script."""
    task = sweep.spec.task
    if not isinstance(task, ScriptSpec):
        return None
    finder = _Finder(sweep, task, locations)
    finder.find()
    if notes is not None and finder.too_large:
        shown = ", ".join(os.path.relpath(path, sweep.folder) for path in finder.too_large)
        notes.append(
            f"The script names {shorten(shown, 200)}, which is too large to be copied, sent to "
            "other machines or watched for edits. If it is its data, give it as task.data. If it "
            "is its output, list it under task.ignore."
        )
    return finder.files()


def python_file(run: list[str]) -> str | None:
    """Return the file that a command has Python run, if it does that."""
    if run[0] not in PYTHONS and not re.fullmatch(r"python[\d.]*", Path(run[0]).name):
        return None
    arguments = iter(run[1:])
    for argument in arguments:
        if argument in ("-X", "-W"):
            next(arguments, None)
        elif placeholders_in(argument) or re.fullmatch(r"-[A-Za-z]*[cm].*|-", argument, re.DOTALL):
            break
        elif not argument.startswith("-"):
            return argument
    return None


def with_relative_paths(run: list[str], files: ScriptFiles) -> list[str]:
    """Name the sources from the sweep file's folder, so that the command also works in a copy."""
    folder = files.root / files.folder
    for file in (files.root / source for source in files.sources):
        whole = re.compile(rf"(?<![\w./-]){re.escape(str(file))}(?![\w./-])")
        relative = f"./{os.path.relpath(file, folder)}".replace("\\", r"\\")
        run = [whole.sub(relative, each) if str(file) in each else each for each in run]
    return run


class _Finder:
    """Follows imports and names, from the command line on. Its paths are absolute."""

    def __init__(self, sweep: SweepFile, task: ScriptSpec, locations: Locations | None) -> None:
        self._sweep = sweep
        self._task = task
        self._folder = _normal(sweep.folder.absolute())
        self._data = _normal(sweep.path(task.data)) if task.data else None
        self._ignored = [path for pattern in task.ignore for path in self._matches(pattern)]
        self._shared = [
            path
            for pattern in task.shared
            for path in self._matches(pattern) or self._yet_to_be_made(pattern)
        ]
        self._nnags = self._in_workspace(locations) if locations else []
        self._left = [*self._ignored, *self._shared, *self._nnags, *filter(None, [self._data])]
        self._above: set[Path] = set()  # the folders that paths with `..` lead through
        self._sources: dict[Path, bytes] = {}
        self._named: dict[Path, bytes] = {}
        self._named_folders: set[Path] = set()
        self._code_folders: list[Path] = []
        self._programs: list[Path] = []
        self._of_methods: set[Path] = set()
        self.too_large: dict[Path, None] = {}

    def find(self) -> None:
        sweep, task = self._sweep, self._task
        for index, pattern in enumerate(task.files):
            self._add_declared(index, pattern)
        self._add_references("task")
        if isinstance(task, CommandSpec):
            self._add_program(task.run)
        values = map(unmarked, texts_in([sweep.spec.methods, task.params]))
        for text in dict.fromkeys([*task.templates.values(), *values]):
            if text in sweep.code.values():
                continue
            for word in dict.fromkeys([text, text.partition("=")[2], *_PATH_IN_TEXT.findall(text)]):
                self._add_named(word, self._folder, on_command_line=True)
        of_the_script = {*self._sources, *self._named}
        self._add_references("methods")
        self._of_methods = {*self._sources, *self._named} - of_the_script

    def files(self) -> ScriptFiles:
        named = self._sweep.data_as_named or self._task.data or ""
        data = (
            [_normal(self._folder / named)]
            if named and not named.startswith((ON_CLUSTER, "~"))
            else []
        )
        for text in (named, *self._task.shared):
            self._note_way_up(text, self._folder)
        contents = self._sources | self._named
        folders = [self._folder, *self._code_folders, *self._named_folders, *self._above]
        root = Path(os.path.commonpath([*folders, *(file.parent for file in contents)]))

        def from_root(files: dict[Path, bytes]) -> dict[Path, bytes]:
            return {file.relative_to(root): files[file] for file in sorted(files)}

        def inside(paths: Iterable[Path]) -> set[Path]:
            below = (path for path in paths if root in path.parents)
            return {path.relative_to(root) for path in below}

        def linkable(paths: Iterable[Path]) -> set[Path]:
            copied = [self._folder, *contents]
            return inside(p for p in paths if not any(each.is_relative_to(p) for each in copied))

        return ScriptFiles(
            root,
            self._folder.relative_to(root),
            from_root(self._sources),
            from_root({k: v for k, v in self._named.items() if k not in self._sources}),
            inside([*self._named_folders, *filter(Path.is_dir, self._ignored)]),
            inside([*self._programs, *(file for file in contents if os.access(file, os.X_OK))]),
            inside(self._of_methods),
            inside([*self._ignored, *self._nnags]),
            linkable(self._shared),
            self._data,
            next(iter(linkable(data)), None),
        )

    def _in_workspace(self, locations: Locations) -> list[Path]:
        """Return the workspace, or if the script lies in that, the folder for its runs."""
        real = self._folder.resolve()
        is_around = real.is_relative_to(locations.workspace)
        own = locations.all_outputs if is_around else locations.workspace
        return [_normal(self._folder / os.path.relpath(own, real))]

    def _yet_to_be_made(self, pattern: str) -> list[Path]:
        return [] if re.search(r"[*?[]", pattern) else [_normal(self._folder / pattern)]

    def _note_way_up(self, word: str, base: Path) -> None:
        """Have a copy reach as high as a path such as ../data leads, which need not exist yet."""
        if ups := Path(os.path.normpath(word)).parts.count(".."):
            self._above.add(_normal(base.joinpath(*[".."] * ups)))

    def _matches(self, pattern: str) -> list[Path]:
        if os.path.lexists(plain := _normal(self._folder / pattern)):
            return [plain]
        with contextlib.suppress(NotImplementedError, OSError, ValueError):  # it is absolute, say
            return sorted(map(_normal, self._folder.glob(pattern)))
        return []

    def _add_declared(self, index: int, pattern: str) -> None:
        path = ("task", "files", index)
        if not (matches := self._matches(pattern)):
            raise self._sweep.mistake(path, f"nothing in {self._folder} matches it.")
        for file in (file for match in matches for file in self._files_in(match)):
            if sum(map(len, self._sources.values())) + file.stat().st_size > MOST_SOURCE_BYTES:
                raise self._sweep.mistake(
                    path,
                    f"the script's files are over the limit of {MOST_SOURCE_BYTES >> 20} MB. Give "
                    "large ones as task.data.",
                )
            self._add_source(file)

    def _add_program(self, run: list[str]) -> None:
        program = _normal(self._folder / run[0])
        is_own = program.is_relative_to(self._folder) or not Path(run[0]).is_absolute()
        if "/" in run[0] and is_own and self._is_small_file(program):
            self._programs.append(program)
            self._add_source(program)
        file = python_file(run)
        if file and self._is_small_file(script := _normal(self._folder / file)):
            self._add_source(script, is_python=True)
        for flag, name in itertools.pairwise(run):
            if flag == "-m" and all(map(str.isidentifier, name.split("."))):
                self._add_code(CodeLocation(name, "", None, self._folder))

    def _add_references(self, section: str) -> None:
        for key, reference in self._sweep.code.items():
            if key[0] == section:
                with self._sweep.mistakes_at(*key):
                    self._add_code(CodeLocation.of(reference, self._folder))

    def _add_code(self, location: CodeLocation) -> None:
        self._code_folders += location.import_folders
        for file in CodeBundle.imported_by([location]).paths:
            self._add_source(file, follow_imports=False)

    def _add_source(
        self, file: Path, *, is_python: bool = False, follow_imports: bool = True
    ) -> None:
        if file in self._sources:
            return
        content = self._sources[file] = file.read_bytes()
        is_python = is_python or file.suffix == ".py"
        if is_python and follow_imports:
            self._add_code(CodeLocation(f"{file.stem}.py", "", file, self._folder))
        if len(content) <= _MOST_BYTES_SEARCHED:
            for word in dict.fromkeys(_literals(content) if is_python else _words(content)):
                for base in dict.fromkeys([self._folder, file.parent]):
                    self._add_named(word, base)

    def _add_named(self, word: str, base: Path, *, on_command_line: bool = False) -> None:
        """Take what a word names, if anything. Only the command line can name a hidden file."""
        if not word or len(word) > 1000 or "\0" in word:
            return
        self._note_way_up(word, base)
        path, is_absolute = _normal(base / word), word.startswith("/")
        is_hidden = any(part.startswith(".") and part != ".." for part in Path(word).parts)
        if not os.path.exists(path) or (not on_command_line and (is_hidden or is_absolute)):  # noqa: PTH110
            return
        if base.is_relative_to(path) or self._folder.is_relative_to(path) or self._is_left(path):
            return
        if path.suffix.lower() in _SOURCES and self._is_small_file(path):
            self._add_source(path)
        elif not (is_absolute or path in self._named_folders or path in self.too_large):
            self._add_if_small(path)

    def _add_if_small(self, path: Path) -> None:
        room = MOST_NAMED_FILES - len(self._named)
        new = (file for file in self._files_in(path) if file not in self._named)
        files = list(itertools.islice(new, room + 1))
        size = sum(map(len, self._named.values())) + sum(file.stat().st_size for file in files)
        if len(files) > room or size > MOST_NAMED_BYTES:
            self.too_large[path] = None
            return
        self._named |= {file: file.read_bytes() for file in files}
        self._named_folders |= {each for each in _folders_below(path) if not self._is_left(each)}

    def _files_in(self, path: Path) -> Iterator[Path]:
        for file in files_below(path):
            if file.is_file() and os.access(file, os.R_OK) and not self._is_left(file):
                yield file

    def _is_small_file(self, path: Path) -> bool:
        if not os.path.isfile(path) or not os.access(path, os.R_OK) or self._is_left(path):  # noqa: PTH113
            return False
        return path.stat().st_size <= MOST_NAMED_BYTES

    def _is_left(self, path: Path) -> bool:
        """Tell whether a path is ignored or shared, or is the data's, nnag's or Python's."""
        if any(map(path.is_relative_to, self._left)) or is_installed(path):
            return True
        return any(os.path.exists(each / "pyvenv.cfg") for each in (path, *path.parents[:2]))  # noqa: PTH110


def _normal(path: Path) -> Path:
    return Path(os.path.normpath(path))


def files_below(path: Path) -> Iterator[Path]:
    """Yield a file itself, or a folder's files but for hidden ones and Python's caches."""
    if not path.is_dir():
        yield path
    for parent, files in _walk(path):
        yield from (parent / name for name in sorted(files) if not name.startswith("."))


def _folders_below(path: Path) -> Iterator[Path]:
    return (parent for parent, _ in _walk(path))


def _walk(path: Path) -> Iterator[tuple[Path, list[str]]]:
    for parent, folders, files in os.walk(path):
        folders[:] = sorted(n for n in folders if not n.startswith(".") and n != "__pycache__")
        yield Path(parent), files


def _literals(source: bytes) -> list[str]:
    """List the strings in Python code, and the fixed parts of its f-strings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python's hints on odd escapes
            nodes = ast.walk(ast.parse(source))
    except (SyntaxError, ValueError, RecursionError):  # for Python to complain of
        return []
    constants = (node.value for node in nodes if isinstance(node, ast.Constant))
    return [value for value in constants if isinstance(value, str) and value.isprintable()]


def _words(source: bytes) -> list[str]:
    """List what may be paths in any other text, outside its comments."""
    if b"\0" in source:
        return []
    return _PATH_IN_TEXT.findall(re.sub(r"(?m)(^|\s)#.*", " ", source.decode(errors="replace")))
