"""The node as one file: a zip that Python runs, with paho in it."""

import ast
import importlib
import io
import re
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from importlib import metadata
from itertools import takewhile
from pathlib import Path

from broker.common.errors import InputError
from broker.common.files import write_atomic

_PACKAGES = ("sitecheck", "broker", "paho.mqtt")
_UNUSED = (
    "broker/client/retained.py",
    "broker/server/",
    "sitecheck/micro/",
    "paho/mqtt/publish.py",
    "paho/mqtt/subscribe.py",
)
# Bytecode is twice the size of its source, so what only some nodes import is left for them to compile.
_ON_DEMAND = re.compile(
    r"sitecheck/(record/|core/(breakpoints|counter|envelope|formula|means|timetable|windows)|cli/(offline|recorded)"
    r"|runtime/(action|allowed)|sources/(delimited|influx|plugins|senml)"
    r"|table/(?!__init__|flags|options|numerals))"
)
_COMPILE = "-I -S -X no_debug_ranges -m compileall -q -b -o 2 --invalidation-mode unchecked-hash"
_MAIN = b"""import sys

if sys.version_info < (3, 11):
    sys.stderr.write("error: sitecheck needs Python 3.11 or later, not %d.%d.\\n" % sys.version_info[:2])
    sys.exit(2)

from sitecheck.cli.commands import main

main()
"""


def write_bundle(path: Path) -> int:
    """Write the bundle, and return its size. One installation always gives the same bytes."""
    version, sources = metadata.version("sitebounds"), dict(_sources())
    members = {
        "__main__.py": _MAIN,
        f"sitebounds-{version}.dist-info/METADATA": f"Name: sitebounds\nVersion: {version}\n".encode(),
        "paho/__init__.py": b"",
        **dict(_licences()),
        **sources,
        **_compiled({name: source for name, source in sources.items() if not _ON_DEMAND.match(name)}),
    }
    archive = io.BytesIO()
    archive.write(b"#!/usr/bin/env python3\n")
    with zipfile.ZipFile(archive, "w") as bundle:
        for name, content in members.items():
            member = zipfile.ZipInfo(name)
            member.external_attr = 0o644 << 16
            bundle.writestr(member, content, zipfile.ZIP_DEFLATED, 9)
    write_atomic(path, archive.getvalue(), 0o777)
    return len(archive.getvalue())


def _sources() -> Iterator[tuple[str, bytes]]:
    for package in _PACKAGES:
        folder = Path(importlib.import_module(package).__path__[0])
        for file in sorted(folder.rglob("[!.]*.py")):
            name = f"{package.replace('.', '/')}/{file.relative_to(folder).as_posix()}"
            if not name.startswith(_UNUSED):
                yield name, _minify(file.read_text(encoding="utf-8")).encode()


class DocumentationStripper(ast.NodeTransformer):
    """Removes docstrings, and the annotations of functions. A class's own annotations may define its fields."""

    def visit_Expr(self, node: ast.Expr) -> ast.AST | None:
        is_docstring = isinstance(node.value, ast.Constant) and isinstance(node.value.value, str)
        return None if is_docstring else node

    def visit_arg(self, node: ast.arg) -> ast.AST:
        return ast.arg(node.arg)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        node.returns = None
        return self.generic_visit(node)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        super().generic_visit(node)
        if not isinstance(node, ast.Module) and getattr(node, "body", None) == []:
            node.body = [ast.Pass()]  # type: ignore[attr-defined]
        return node


def _minify(source: str) -> str:
    """The source without docstrings, comments, annotations and wide indents. A copyright notice stays."""
    notice = "".join(takewhile(lambda line: line.startswith("#"), source.splitlines(keepends=True)))
    code = ast.unparse(DocumentationStripper().visit(ast.parse(source)))
    return notice + re.sub(r"(?m)^(    )+", lambda indent: " " * (len(indent[0]) // 4), code) + "\n"


def _compiled(sources: dict[str, bytes]) -> dict[str, bytes]:
    """Compiling at each start costs megabytes that a node never gets back. Another Python takes the sources."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            for name, source in sources.items():
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).write_bytes(source)
            words = [sys.executable, *_COMPILE.split(), *sources]  # only a new process can drop the ranges
            subprocess.run(words, cwd=folder, check=True, stdout=subprocess.DEVNULL)
            return {f"{name}c": Path(folder, f"{name}c").read_bytes() for name in sources}
    except (OSError, subprocess.CalledProcessError) as error:
        why = getattr(error, "strerror", None) or "Python refused its source"
        raise InputError(
            f"cannot compile the node: {why}. Check the space in TMPDIR, or reinstall."
        ) from None


def _licences() -> Iterator[tuple[str, bytes]]:
    files = metadata.files("paho-mqtt") or []
    found = sorted(file for file in files if "licenses" in file.parts or file.name.startswith("LICENSE"))
    if not found:
        raise InputError(
            "paho's licence is not installed, and must go with it. Reinstall paho-mqtt with pip."
        )
    for file in found:
        yield f"paho/licenses/{file.name}", file.read_binary()
