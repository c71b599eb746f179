"""Each page's snippets run in one directory: case files, then commands, then Python."""

import os
import re
import sys
from pathlib import Path

import pytest
from support import ROOT, Job, write

import fraclap_mpi as fl
from fraclap_mpi.cases.keys import all_keys
from fraclap_mpi.expressions.vocabulary import FUNCTIONS

KEYS = all_keys()
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "(?:sh|python)")], ids=lambda page: page.name
)
def test_snippets_run(page):
    for case in blocks(page, "toml"):
        write(case, case.splitlines()[0].lstrip("# "))
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    printed = Job("bash", "-ec", "\n".join(blocks(page, "sh")), env={"PATH": path}).finish().out
    assert all(shown in printed for shown in blocks(page, "text"))
    if program := "\n".join(blocks(page, "python")):
        Job(sys.executable, write(program, "page.py"), ranks=2).finish()


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
                slugs = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
                assert anchor in slugs, (page.name, anchor)


def test_the_citation_has_the_packages_version():
    assert f"version: {fl.__version__}" in (ROOT / "CITATION.cff").read_text().splitlines()


def test_the_reference_is_complete():
    case_page, python_page = (
        Path(ROOT, "docs", f).read_text() for f in ("case-file.md", "python.md")
    )
    assert [key for key in KEYS if f"`{key}`" not in case_page] == []
    assert [name for name in fl.__all__ if f"`{name}" not in python_page] == []
    spelled_out = [name for name in FUNCTIONS if not re.match("a(rc)?(sin|cos|tan)|m..imum", name)]
    assert [name for name in spelled_out if not re.search(rf"\b{name}\b", case_page)] == []
