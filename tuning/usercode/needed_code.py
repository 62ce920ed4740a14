"""Hash the part of a file that one class or function needs, so that its neighbours may change.

A statement is left out only if nothing can name what it defines, and running it does nothing else.
Where either is in doubt it stays, and so an edit of it counts as an edit of the class.
"""

import ast
import hashlib
import re
import sys
from collections.abc import Iterable, Iterator

from tuning.usercode.bundle import CodeBundle
from tuning.usercode.hashes import hash_of_files
from tuning.usercode.location import CodeLocation

# With these, code can reach a definition without spelling its name.
_REFLECTIVE = {"globals", "locals", "vars", "eval", "exec", "modules", "importlib", "__import__"}
_REFLECTIVE |= {
    "inspect",
    "gc",
    "pkgutil",
    "__subclasses__",
    "__globals__",
    "__file__",
    "f_globals",
}
_LIBRARIES = {*sys.stdlib_module_names, "torch", "numpy"} - {"__future__"}
_PLAIN_BASE = re.compile(r"object|torch\.optim(\.\w+)+")
_PLAIN_DECORATORS = {"staticmethod", "classmethod", "property", "torch.no_grad()", "torch.no_grad"}
_PLAIN_DECORATORS |= {"torch.enable_grad()", "torch.inference_mode()"}
# The parts of an expression that only reads names and works with constants.
_PLAIN_PARTS = ast.Constant, ast.Name, ast.Attribute, ast.Subscript, ast.Tuple, ast.List, ast.Load
_PLAIN_OPERATIONS = ast.UnaryOp, ast.BinOp, ast.unaryop, ast.operator


def hash_needed_code(location: CodeLocation, whole_hash: str) -> str | None:
    """Hash what a class or a function needs of its file, and all of the files that this imports.

    Returns None if that cannot be told, or if the files no longer have `hash_callable`'s hash.
    """
    if not location.file:
        return None
    bundle = CodeBundle.imported_by([location])
    files = {bundle.root / file: content for file, content in bundle.files.items()}
    if location.file not in files or hash_of_files(files.values()) != whole_hash:
        return None
    source = files.pop(location.file)
    try:
        statements = list(_one_import_each(ast.parse(source).body))
        others = [ast.parse(content) for content in files.values()]
    except (SyntaxError, ValueError, RecursionError):
        return None
    if location.file.stem in _names_in(filter(_is_import, _nodes([*statements, *others]))):
        return None  # a module that is imported can be searched
    needed = _needed(statements, {location.name})
    if _REFLECTIVE & _names_in([*needed, *others]):
        return None
    text = _as_text(needed, _origins(statements)) + hash_of_files(files.values())
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def _one_import_each(statements: list[ast.stmt]) -> Iterator[ast.stmt]:
    """Split each import of several names, so that some of them can be left out."""
    for statement in statements:
        match statement:
            case ast.Import(names=names):
                yield from (ast.Import([name]) for name in names)
            case ast.ImportFrom(module=module, names=names, level=level):
                yield from (ast.ImportFrom(module, [name], level) for name in names)
            case _:
                yield statement


def _as_text(statements: list[ast.stmt], origins: dict[str, str]) -> str:
    """Write out code. Of a library's name with one meaning, only that meaning counts.

    So it may be imported twice, or in another place. A `*` may give any name a second meaning.
    """
    meanings, rest = set(), []
    for statement in statements:
        is_of_library = _is_import(statement) and _only_defines(statement, origins)
        names = _defined_by(statement)
        if is_of_library and "*" not in origins and all(origins[name] for name in names):
            meanings |= {f"{name} = {origins[name]}\n" for name in names}
        else:
            rest.append(statement)
    return "".join(sorted(meanings)) + ast.unparse(ast.Module(rest, []))


def _needed(statements: list[ast.stmt], wanted: set[str]) -> list[ast.stmt]:
    """Keep the statements that may have an effect, and those that define a name which is used."""
    origins = _origins(statements)
    spare = {each: _defined_by(each) for each in statements if _only_defines(each, origins)}
    used = wanted | _names_in(each for each in statements if each not in spare)
    used |= {"__getattr__"}  # which Python calls by itself
    while found := [each for each, names in spare.items() if names & used]:
        used |= _names_in(each for each in found if not _is_import(each))
        spare = {each: names for each, names in spare.items() if each not in found}
    return [each for each in statements if each not in spare]


def _only_defines(statement: ast.stmt, origins: dict[str, str]) -> bool:
    """Tell whether running a statement does nothing but give values to names."""

    def in_full(expression: ast.expr) -> str:
        return re.sub(r"^\w+", lambda name: origins.get(name[0], name[0]), ast.unparse(expression))

    def are_plain(decorators: list[ast.expr]) -> bool:
        return all(in_full(each) in _PLAIN_DECORATORS for each in decorators)

    match statement:
        case ast.Import(names=names):
            return all(name.name.partition(".")[0] in _LIBRARIES for name in names)
        case ast.ImportFrom(module=str() as module, names=names, level=0):
            return module.partition(".")[0] in _LIBRARIES and names[0].name != "*"
        case ast.FunctionDef(args=arguments, returns=returns, decorator_list=decorators):
            annotations = [each.annotation for each in ast.walk(arguments) if type(each) is ast.arg]
            evaluated = [*arguments.defaults, *arguments.kw_defaults, *annotations, returns]
            return are_plain(decorators) and all(map(_is_plain, filter(None, evaluated)))
        case ast.ClassDef(bases=bases, keywords=[], decorator_list=[], body=body):
            # A base of the user's may keep a register of its subclasses.
            is_plain = all(_PLAIN_BASE.fullmatch(in_full(base)) for base in bases)
            return is_plain and all(_only_defines(each, origins) for each in body)
        case ast.Assign(targets=[ast.Name()], value=value):
            return all(
                isinstance(each, ast.Constant | ast.Tuple | ast.Load) for each in ast.walk(value)
            )
        case ast.Expr(value=ast.Constant()) | ast.Pass():
            return True
    return False


def _is_plain(expression: ast.expr) -> bool:
    return all(isinstance(part, _PLAIN_PARTS + _PLAIN_OPERATIONS) for part in ast.walk(expression))


def _origins(statements: list[ast.stmt]) -> dict[str, str]:
    """Return the dotted name behind each imported name. One that is bound twice has none."""
    meanings: dict[str, set[str]] = {}
    for node in _nodes(statements):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{'.' * node.level}{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                origin = alias.name if alias.asname else alias.name.partition(".")[0]
                meanings.setdefault(alias.asname or origin, set()).add(prefix + origin)
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            meanings.setdefault(node.name, set()).add("")
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            meanings.setdefault(node.id, set()).add("")
    return {name: found.pop() if len(found) == 1 else "" for name, found in meanings.items()}


def _defined_by(statement: ast.stmt) -> set[str]:
    match statement:
        case ast.Import(names=names) | ast.ImportFrom(names=names):
            return {alias.asname or alias.name.partition(".")[0] for alias in names}
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
            return {name}
        case ast.Assign(targets=[ast.Name(id=name)]):
            return {name}
    return set()


def _names_in(trees: Iterable[ast.AST]) -> set[str]:
    """Collect each name, each attribute, each imported module, and each text that is a name."""
    names = set()
    for node in _nodes(trees):
        match node:
            case ast.Name(id=name) | ast.Attribute(attr=name) | ast.Constant(value=str() as name):
                names.add(name)
            case ast.alias(name=name) | ast.ImportFrom(module=str() as name):
                names.update(name.split("."))
    return names


def _is_import(node: ast.AST) -> bool:
    return isinstance(node, ast.Import | ast.ImportFrom)


def _nodes(trees: Iterable[ast.AST]) -> Iterator[ast.AST]:
    return (node for tree in trees for node in ast.walk(tree))
