"""The manual's snippets run, its links lead somewhere, and its reference is complete."""

import os
import re
import sys
from pathlib import Path

import pytest
from support import ROOT, Job, write

import fraclap_mpi as fl
from fraclap_mpi.cases.keys import all_keys
from fraclap_mpi.cli.arguments import parse
from fraclap_mpi.expressions.vocabulary import FUNCTIONS

KEYS = all_keys()
DOCS, PACKAGE = ROOT / "docs", ROOT / "fraclap_mpi"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def reference(name):
    return (DOCS / "reference" / name).read_text()


@pytest.mark.mpi
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "(?:sh|python)")],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_snippets_run(page):
    """A page's snippets share one directory: case files first, then commands, then Python."""
    for case in blocks(page, "toml"):
        write(case, case.splitlines()[0].lstrip("# "))
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    printed = Job("bash", "-ec", "\n".join(blocks(page, "sh")), env={"PATH": path}).finish().out
    assert all(shown in printed for shown in blocks(page, "text"))
    if program := "\n".join(blocks(page, "python")):
        Job(sys.executable, write(program, "page.py"), ranks=2).finish()


def test_every_case_and_output_is_on_a_page_with_commands():
    assert [
        page for page in PAGES if blocks(page, "(?:toml|text)") and not blocks(page, "sh")
    ] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
                slugs = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
                assert anchor in slugs, (page, anchor)


def test_the_citation_has_the_packages_version():
    assert f"version: {fl.__version__}" in (ROOT / "CITATION.cff").read_text().splitlines()


def test_the_reference_has_every_case_key():
    assert [key for key in KEYS if f"`{key}`" not in reference("case-keys.md")] == []


def test_the_reference_has_every_function_of_expressions():
    page = reference("expressions.md")
    spelled_out = [name for name in FUNCTIONS if not re.match("a(rc)?(sin|cos|tan)|m..imum", name)]
    assert [name for name in spelled_out if not re.search(rf"\b{name}\b", page)] == []


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text() for page in (DOCS / "reference" / "api").glob("*.md"))
    generated = re.findall(r"^\.\. auto\w+:: fraclap_mpi\.(\w+)$", pages, re.M)
    assert sorted(generated) == sorted(fl.__all__)
    assert [name for name in fl.__all__ if f"`{name}`" not in reference("api/index.md")] == []


def test_the_reference_has_every_command_and_flag(capsys):
    def check(*command):
        with pytest.raises(SystemExit):
            parse([*command, "--help"])
        text = re.sub(r"\x1b\[[\d;]*m", "", capsys.readouterr().out)
        flags = set(re.findall(r"--[a-z][a-z-]*", text.partition("\n\n")[0]))
        section = sections[command[0]] if command else introduction
        assert [flag for flag in flags if not re.search(rf"{flag}(?![\w-])", section)] == []
        assert f"`{' '.join(['fraclap', *command])}" in section
        subcommands = re.findall(r"^ {4}([a-z]+)\b", text, re.M)
        return [command, *(found for name in subcommands for found in check(*command, name))]

    introduction, *parts = reference("command-line.md").split("\n## fraclap ")
    sections = dict(part.split("\n", 1) for part in parts)
    assert {command[0] for command in check() if command} == sections.keys()


@pytest.mark.parametrize("page", sorted(DOCS.glob("development/*.md")), ids=lambda page: page.name)
def test_the_development_pages_name_real_files_and_definitions(page):
    quoted = re.findall(r"`([\w./-]+)`", page.read_text())
    paths = [word for word in quoted if "/" in word or word.endswith(".py")]
    assert [p for p in paths if not (PACKAGE / p).exists() and not (ROOT / p).exists()] == []
    if page.name != "testing.md":  # its words are markers and languages
        sources = (path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".h"))
        known = {word for path in sources for word in re.findall(r"\w+", path.read_text())}
        names = re.findall(r"\w+", " ".join(word for word in quoted if word not in paths))
        assert [name for name in names if name not in known] == []
