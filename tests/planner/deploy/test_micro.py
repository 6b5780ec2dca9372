"""`sitebounds bundle --micropython`, and the minifier behind it."""

import pytest

from broker.common.errors import InputError
from planner.deploy.micro import OLDEST_MICROPYTHON, write_micro_bundle
from planner.deploy.micro_minify import minify
from tests.support import ROOT, need, run

SOURCE = '''"""Documentation."""
from typing import TypeAlias

Pair: TypeAlias = tuple[int, int]
_LOW, _HIGH = 1, 0x10
scale = 3


class Node:
    def __init__(self, first: int, a: int = _LOW) -> None:
        self._total: int = first + a * scale + sum(scale for scale in range(_HIGH))

    def text(self) -> str:
        try:
            return helper(self._total, keyword="a  b")
        except ValueError as error:
            return str(error)


def helper(long_name: int, keyword: str) -> str:
    raise ValueError(f"{long_name:0{scale + 1}} is  {keyword!r} {{" if long_name else "")
'''


def test_the_bundle_fits_its_limit_and_needs_no_micropython_to_make(tmp_path):
    (tmp_path / "main.py").write_text("mine")
    done = run("sitebounds", "bundle", "--micropython", "-o", tmp_path, env={"PYTHONPATH": str(ROOT)})
    assert "mpremote" in done.stdout and (tmp_path / "main.py").read_text() == "mine"
    assert 0 < sum(path.stat().st_size for path in tmp_path.glob("sitecheck_micro/*")) <= 40_000


def test_a_file_in_the_way_is_named(tmp_path):
    (tmp_path / "board").write_text("")
    with pytest.raises(InputError, match="cannot make this folder"):
        write_micro_bundle(tmp_path / "board")


def test_it_compiles_with_the_oldest_micropython_and_runs_from_the_result(tmp_path):
    assert f"v{OLDEST_MICROPYTHON}." in run(need("mpy-cross"), "--version").stdout, (
        "install the dev extra again"
    )
    write_micro_bundle(tmp_path)
    for name in ("esp32", "pico"):
        run(need("mpy-cross"), "-o", tmp_path / "example.mpy", ROOT / "configs" / name / "main.py")
    for module in list(tmp_path.glob("*/*.py")):
        run(need("mpy-cross"), module)
        module.unlink()
    program = "import sitecheck_micro as m; n = m.Node('f', 's', '127.0.0.1'); print(n.state)"
    assert run(need("micropython"), "-c", program, cwd=tmp_path).stdout == "unknown\n"


def test_minified_code_does_the_same_with_shorter_names():
    small = minify({"module.py": SOURCE}, public="Node")["module.py"]
    results = []
    for source in (SOURCE, small):
        exec(source, names := {})
        results.append(names["Node"](first=2, a=5).text())
    assert results == ["0137 is  'a  b' {"] * 2
    assert not [word for word in ("typing", "Pair", "_LOW", "long_name", "_total", "Doc") if word in small]


def test_blocks_of_every_shape_keep_their_meaning():
    source = (
        "def f(a):\n    if a:\n        a += 1\n        for _ in 'ab':\n            a *= 2\n        a += 3\n"
    )
    source += "    else:\n        a = {1: 'x:'}\n        a = a[1]\n    return a\n"
    exec(minify({"module.py": source}, public="")["module.py"], names := {})
    assert (names["f"](1), names["f"](0)) == (11, "x:")
