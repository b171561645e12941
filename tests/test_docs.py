"""The manual's commands and snippets run, its links resolve, and it lists every option.

Each page runs from top to bottom in the `workdir` fixture. In a shell block, the lines that begin with
`cdgeo` are run. A block under `<!-- not run: REASON -->` is only parsed.
"""

import re
import shlex
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

import cdgeo
from cdgeo.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE_BLOCK = re.compile(r"(<!-- not run: [^\n]+ -->\s+)?^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMANDS = typer.main.get_command(app).commands

parametrize_pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def extract_commands(block):
    lines = block.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("cdgeo ")]


@parametrize_pages
@pytest.mark.filterwarnings("ignore::cdgeo.CdgeoWarning")
def test_page_commands_and_snippets_run(page, workdir, low_effort):
    namespace = {"__name__": "manual"}
    for not_run, language, block in CODE_BLOCK.findall(page.read_text(encoding="utf-8")):
        assert language not in ("", "bash", "shell", "console", "py"), f"use sh, python or text:\n{block}"
        if language == "python":
            code = compile(block, page.name, "exec")
            if not not_run:
                exec(code, namespace)
        for arguments in extract_commands(block) if language == "sh" else []:
            if not_run:
                COMMANDS[arguments[0]].make_context(arguments[0], arguments[1:])
            else:
                result = CliRunner().invoke(app, arguments, catch_exceptions=False)
                assert result.exit_code == 0, f"cdgeo {shlex.join(arguments)}\n{result.output}"


@parametrize_pages
def test_page_links_resolve_to_files_and_headings(page):
    prose = CODE_BLOCK.sub("", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_cli_page_lists_every_option():
    documented = set(re.findall(r"--[a-z][a-z-]*", (ROOT / "docs/cli.md").read_text(encoding="utf-8")))
    options = {flag for command in COMMANDS.values() for param in command.params for flag in param.opts}
    assert {flag for flag in options if flag.startswith("--")} == documented - {"--help", "--version"}


def test_python_page_lists_every_public_name():
    page = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    assert [name for name in cdgeo.__all__ if not re.search(rf"`(cdgeo\.)?{name}\b", page)] == []
    assert all(getattr(cdgeo, name).__doc__ for name in cdgeo.__all__)
