"""Makes a package's source small enough for a board, where each name also takes room in the heap.

It removes documentation, types and spare spaces, inlines private integer constants, and shortens the names of
local variables and data attributes. Modules, classes and functions keep theirs, for tracebacks.
It also replaces f-strings, which each version of MicroPython parses a little differently.
"""

import ast
import builtins
import io
import re
import string
import tokenize
from collections import Counter
from collections.abc import Iterator, Mapping

from planner.deploy.bundle import DocumentationStripper

_DRIVEN = "SiteMachine"  # a conformance driver uses this class as well as the public one
_MODULES = ("time", "os", "select", "socket", "errno", "gc", "math", "sys", "binascii", "hashlib")


def minify(sources: Mapping[str, str], public: str) -> dict[str, str]:
    """Each module's smaller source. `public` is the class that users import, which keeps its arguments' names."""
    trees = {name: _TypeStripper().visit(ast.parse(source)) for name, source in sources.items()}
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    kept = {node.arg for node in nodes if isinstance(node, ast.keyword) and node.arg}
    for name, tree in trees.items():
        if name != "__init__.py":
            _drop_unused_imports(tree)
        _ConstantInliner().visit(tree)
        _FormatCaller().visit(tree)
        _shorten_locals(tree, kept | _public_arguments(tree, public))
    _shorten_attributes(nodes, _shared_names(trees, public))
    return {name: _write(tree) for name, tree in trees.items()}


class _TypeStripper(DocumentationStripper):
    """Also removes the annotations of variables, and type aliases."""

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST | None:
        if node.value is None or ast.unparse(node.annotation) == "TypeAlias":
            return None
        return ast.copy_location(ast.Assign([node.target], node.value), node)


class _ConstantInliner(ast.NodeTransformer):
    """Replaces each `_NAME` that is assigned an integer literal with that integer."""

    def __init__(self) -> None:
        self._values: dict[str, int] = {}

    def visit_Assign(self, node: ast.Assign) -> ast.AST | None:
        values = node.value.elts if isinstance(node.value, ast.Tuple) else [node.value]
        found = {}
        for target in node.targets:
            names = target.elts if isinstance(target, ast.Tuple) else [target]
            if len(names) != len(values):
                return self.generic_visit(node)
            for name, value in zip(map(ast.unparse, names), map(ast.unparse, values), strict=True):
                if not (re.fullmatch(r"_[A-Z][A-Z0-9_]*", name) and value.isdecimal()):
                    return self.generic_visit(node)
                found[name] = int(value)
        self._values |= found
        return None

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Constant(self._values[node.id]) if node.id in self._values else node


class _FormatCaller(ast.NodeTransformer):
    """Replaces each f-string with the call of `str.format` that MicroPython would compile it to."""

    def visit_JoinedStr(self, node: ast.JoinedStr) -> ast.AST:
        arguments: list[ast.expr] = []
        template = ast.Constant(self._template(node, arguments))
        return ast.Call(ast.Attribute(template, "format", ast.Load()), arguments, [])

    def _template(self, node: ast.JoinedStr, arguments: list[ast.expr]) -> str:
        text = ""
        for piece in node.values:
            if isinstance(piece, ast.FormattedValue):
                arguments.append(self.visit(piece.value))
                text += "{" if piece.conversion < 0 else "{!" + chr(piece.conversion)
                if isinstance(piece.format_spec, ast.JoinedStr):
                    text += ":" + self._template(piece.format_spec, arguments)
                text += "}"
            else:
                text += ast.literal_eval(piece).replace("{", "{{").replace("}", "}}")
        return text


def _public_arguments(tree: ast.Module, public: str) -> set[str]:
    classes = [top for top in tree.body if isinstance(top, ast.ClassDef) and top.name == public]
    methods = [node for top in classes for node in top.body if isinstance(node, ast.FunctionDef)]
    return {arg.arg for method in methods for arg in method.args.args[1:] + method.args.kwonlyargs}


def _drop_unused_imports(tree: ast.Module) -> None:
    """These were for annotations, and MicroPython has no `typing`."""
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    for node in list(tree.body):
        if isinstance(node, ast.ImportFrom):
            node.names = [alias for alias in node.names if (alias.asname or alias.name) in used]
            if not node.names:
                tree.body.remove(node)


def _shorten_locals(tree: ast.Module, kept: set[str]) -> None:
    """A name that is also a global or a builtin stays, so that nested scopes need no analysis."""
    members = [node for top in tree.body for node in (top.body if isinstance(top, ast.ClassDef) else [top])]
    functions = [node for node in members if isinstance(node, ast.FunctionDef)]
    taken = kept | set(dir(builtins))
    taken |= {node.asname or node.name for node in ast.walk(tree) if isinstance(node, ast.alias)}
    for top in tree.body:
        taken |= {top.name} if isinstance(top, ast.FunctionDef | ast.ClassDef) else set(_bound_names(top))
    for function in functions:
        local = [name for name in dict.fromkeys(_bound_names(function)) if name not in taken]
        short = dict(zip(local, (name for name in _short_names() if name not in taken), strict=False))
        for node in ast.walk(function):
            if isinstance(node, ast.Name):
                node.id = short.get(node.id, node.id)
            elif isinstance(node, ast.arg):
                node.arg = short.get(node.arg, node.arg)
            elif isinstance(node, ast.ExceptHandler) and node.name:
                node.name = short.get(node.name, node.name)


def _bound_names(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.arg):
            yield node.arg
        elif isinstance(node, ast.ExceptHandler) and node.name:
            yield node.name


def _shared_names(trees: Mapping[str, ast.Module], public: str) -> set[str]:
    """The names that more than our own data may have: functions, and what the outer classes offer their callers."""
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    names = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    for node in nodes:
        if isinstance(node, ast.ClassDef) and node.name in (public, _DRIVEN):
            stored = (each for each in ast.walk(node) if isinstance(each, ast.Attribute))
            names |= {each.attr for each in stored if isinstance(each.ctx, ast.Store) and each.attr[0] != "_"}
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in _MODULES:
            names.add(node.attr)
    return names.union(*map(dir, (str, bytes, list, dict, OSError)))


def _shorten_attributes(nodes: list[ast.AST], kept: set[str]) -> None:
    """Rename the data attributes of the whole package, with the defaults that classes give them."""
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    stored = {each.attr for each in attributes if isinstance(each.ctx, ast.Store)} - kept
    uses = Counter(each.attr for each in attributes if each.attr in stored)
    short = dict(zip((name for name, _ in uses.most_common()), _short_names(), strict=False))
    for attribute in attributes:
        attribute.attr = short.get(attribute.attr, attribute.attr)
    for statement in (each for node in nodes if isinstance(node, ast.ClassDef) for each in node.body):
        for target in statement.targets if isinstance(statement, ast.Assign) else ():
            for name in (each for each in ast.walk(target) if isinstance(each, ast.Name)):
                name.id = short.get(name.id, name.id)


def _short_names() -> Iterator[str]:
    yield from string.ascii_letters
    yield from (letter + digit for letter in string.ascii_letters for digit in string.digits)


def _write(tree: ast.Module) -> str:
    """Indent by one space a level, and put a run of simple statements, or a block of them, on one line."""
    lines: list[tuple[int, str]] = []
    for line in filter(None, ast.unparse(tree).splitlines()):
        depth, code = (len(line) - len(line.lstrip())) // 4, _squeeze(line.lstrip())
        if lines and lines[-1][0] == depth and _is_simple(lines[-1][1]) and _is_simple(code):
            code = lines.pop()[1] + ";" + code
        lines.append((depth, code))
    text = ""
    for (before, _), (depth, code), (after, _) in zip(
        [(0, ""), *lines], lines, [*lines[1:], (0, "")], strict=False
    ):
        is_whole_block = before < depth > after and _is_simple(code)
        text += code if is_whole_block else "\n" + " " * depth + code
    return text.lstrip() + "\n"


def _is_simple(code: str) -> bool:
    return not (code.startswith("@") or code.endswith(":"))


def _squeeze(code: str) -> str:
    """Drop the spaces beside operators."""
    squeezed, after_word = "", False
    for token in tokenize.generate_tokens(io.StringIO(code).readline):
        is_word = token.type in (tokenize.NAME, tokenize.NUMBER, tokenize.STRING)
        squeezed += " " + token.string if is_word and after_word else token.string
        after_word = is_word
    return squeezed
