"""The manual's links, and the README's steps."""

import re
import shlex
import shutil

import pytest

from tests.support import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if str(page.relative_to(ROOT)) not in PAGES[0].read_text()] == []


def test_the_readmes_sample_gives_a_held_out_figure(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    steps = re.findall(r"(?m)^sitebounds (?:plan|replay) .*simulated_feeder.*", PAGES[0].read_text())
    _, replayed = (run(*shlex.split(step), cwd=tmp_path).stdout for step in steps)
    assert "held out" in replayed and re.search(r"missed violations +0", replayed)
    assert (tmp_path / "report.html").exists()
