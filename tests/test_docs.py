"""The manual: its links lead somewhere, its flags exist, and its guides run.

The README and each guide run in a scratch folder that holds `examples/` and `configs/`. Each `sh` or `console` block
runs up to its first command that is not OFFLINE. A command must exit with 0, unless it ends in `# exits N`, and must
print the lines that a `console` block shows after it. A `python` block runs if it opens by importing `sitebounds`.
"""

import re
import shlex
import shutil
import sys
from functools import cache
from itertools import takewhile

import pytest
import typer.main

from planner.cli.main import app
from tests.support import ROOT, run

README, INDEX = ROOT / "README.md", ROOT / "docs/README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
OFFLINE = re.compile(
    r"sitebounds (init|inspect|learn|plan|replay|verify|flex|bundle) |sitecheck check "
    r"|python examples/|cp (examples|configs)/"
)
IMPORTS_US = re.compile(r"(from|import) sitebounds\b")
BLOCK = re.compile(r"(?ms)^ *```(\w*)\n(.*?)^ *```")


def name(page):
    return str(page.relative_to(ROOT))


def prose(page):
    return BLOCK.sub("", page.read_text())


def links(page):
    """Each link within the repository, as its text, the file that it leads to, and its anchor."""
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        yield link, (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def commands(language, text):
    """Each command of a block, with the lines of output that are shown after it."""
    lines = [line.strip() for line in text.replace("\\\n", " ").splitlines() if line.strip()]
    if language == "sh":
        return [(line, []) for line in lines if not line.startswith("#")]
    found = []
    for line in lines if language == "console" else ():
        if line.startswith("$ "):
            found.append((line.removeprefix("$ "), []))
        elif found and line != "...":
            found[-1][1].append(line)
    return found


def offline_steps(page):
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python" and IMPORTS_US.match(text):
            yield shlex.join([sys.executable, "-c", text]), []
        yield from takewhile(lambda step: OFFLINE.match(step[0]), commands(language, text))


def wording(text):
    """Text without its figures and spacing, since another release of the solver can move a fit a little."""
    return re.sub(r"\s+", "", re.sub(r"-?\d[\d,.]*", "0", text))


@cache
def flags_of(program, command):
    """The flags that a command takes, or None if there is no such command."""
    if program == "sitecheck":
        return set(re.findall(r"--[\w-]+", run(program, command, "--help").stdout))
    found = typer.main.get_command(app).commands.get(command)
    return found and {
        "--help",
        *(flag for option in found.params for flag in option.opts + option.secondary_opts),
    }


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_every_link_leads_somewhere(page):
    broken = [
        link
        for link, target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_the_index_lists_every_page():
    listed = {target for _, target, _ in links(INDEX)}
    assert [name(page) for page in PAGES if page not in listed | {README, INDEX}] == []


def test_the_reference_lists_every_command():
    listed = re.findall(r"(?m)^\| `(\w+)", (ROOT / "docs/reference/commands.md").read_text())
    assert [command for command in typer.main.get_command(app).commands if command not in listed] == []


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_every_command_and_flag_exists(page):
    lines = [line for block in BLOCK.findall(page.read_text()) for line, _ in commands(*block)]
    for line in lines:
        # Quoted text and what follows a pipe or a comment belong to other programs.
        unquoted = re.sub(r"'[^']*'|\"[^\"]*\"", "", line)
        if call := re.search(r"(?:^|sudo |[|{] )(sitebounds|sitecheck) ([a-z]+)([^|;#]*)", unquoted):
            flags = flags_of(call[1], call[2])
            assert flags and set(re.findall(r" (--[\w-]+)", call[3])) <= flags, line


@pytest.mark.parametrize(
    "page", [README, ROOT / "docs/reference/python.md", *sorted(ROOT.glob("docs/guides/*.md"))], ids=name
)
def test_the_offline_steps_run_as_shown(page, tmp_path):
    for folder in "examples", "configs":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for command, shown in offline_steps(page):
        exits = re.search(r"# exits (\d)$", command)
        done = run("bash", "-o", "pipefail", "-c", command, code=int(exits[1]) if exits else 0, cwd=tmp_path)
        printed = done.stdout + done.stderr
        missing = [line for line in shown if wording(line) not in wording(printed)]
        assert missing == [], f"{command}\n{printed}"
