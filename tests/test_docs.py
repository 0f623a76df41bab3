"""Runs what the manual tells people to type."""

import doctest
import importlib
import inspect
import re
import shlex
import shutil
from pathlib import Path

import pytest

import skellamctl
from skellamctl.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# In the docs, "sh" and "python" blocks run as they stand; "text" blocks are only patterns.
RUNNABLE = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if RUNNABLE.search(p.read_text())], ids=lambda p: p.name
)
def test_examples_run(page, cli):
    shutil.copytree(ROOT / "sample_images", "sample_images")
    names = {}
    for language, block in RUNNABLE.findall(page.read_text()):
        if language == "python":
            exec(block, names)
            continue
        for line in block.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert program == "skellamctl"
            cli("", *arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_examples_tables_are_what_measure_prints(cli):
    shutil.copytree(ROOT / "sample_images", "sample_images")
    page = (ROOT / "docs/examples.md").read_text().replace("\\\n", " ")
    found = re.findall(r"^skellamctl (measure .*)\n```\n\n((?:\|.*\n)+)", page, re.MULTILINE)
    assert len(found) == 3
    for line, table in found:
        keys, _, *shown = (row.strip("| ").split(" | ") for row in table.splitlines())
        rows = cli(f"{line} --json").result["regions"]
        for name, *cells in shown:
            said = dict(zip(keys[1:], map(float, cells), strict=True))
            (row,) = (r for r in rows if (r["name"], r.get("plane")) == (name, said.get("plane")))
            assert {key: row[key] for key in said} == pytest.approx(said, rel=0.05, abs=0.5)


def test_every_keyword_is_in_the_reference():
    reference = (ROOT / "docs/python.md").read_text()
    functions = (getattr(skellamctl, name) for name in skellamctl.__all__ if name.islower())
    found = [p for function in functions for p in inspect.signature(function).parameters.values()]
    keywords = {parameter.name for parameter in found if parameter.kind == parameter.KEYWORD_ONLY}
    assert [name for name in keywords if f"`{name}`" not in reference] == []


def test_every_flag_is_in_the_reference():
    reference = (ROOT / "docs/commands.md").read_text()
    flags = {max(p.opts, key=len) for command in main.commands.values() for p in command.params}
    assert [flag for flag in flags if flag[0] == "-" and flag not in reference] == []


@pytest.mark.parametrize(
    "name", "denoising fitting measuring calibrating simulating scoring".split()
)
def test_docstrings(name):
    outcome = doctest.testmod(importlib.import_module(f"skellamctl.api.{name}"))
    assert outcome.attempted and not outcome.failed
