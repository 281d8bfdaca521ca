"""Runs the examples of the README and the manual, in order, with one namespace a page."""

import re
import shlex
from pathlib import Path

import pytest

from groupshuffle._cli.main import COMMANDS, main
from scripts.manual_hook import on_page_markdown

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(
    r"^(?:(<!-- not run: [^\n]+ -->)\n|<!-- file: (\S+) -->\n)?```(\w*)\n(.*?)^```$",
    re.MULTILINE | re.DOTALL,
)
PUBLISHERS = (
    "sentence-transformers|intfloat|FacebookAI|distilbert|google-bert|HuggingFaceTB|"
    "openai-community|google|openai|facebook|microsoft"
)
HUB_MODEL = re.compile(rf'(?:"|--model )((?:{PUBLISHERS})/[\w.-]+)')
GUIDE = ROOT / "docs/guide"
# These go on from one another, in one folder.
FIRST_STEPS = [GUIDE / name for name in ("fine-tune.md", "judge.md", "ship.md")]


def runnable_blocks(page):
    """Python anywhere, and in the guide also the commands and the files that they read."""
    return [
        (language, file, code)
        for skipped, file, language, code in BLOCK.findall(page.read_text("utf-8"))
        if not skipped
        and (language == "python" or file or (language == "sh" and page.parent == GUIDE))
    ]


PAGES = [p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if runnable_blocks(p)]
READINGS = [FIRST_STEPS, *([page] for page in PAGES if page not in FIRST_STEPS)]


@pytest.mark.parametrize("pages", READINGS, ids=lambda pages: pages[0].name)
def test_examples_run(pages, tmp_path, monkeypatch, hub_model):
    monkeypatch.chdir(tmp_path)
    for page in pages:
        namespace = {"__name__": "example"}
        for language, file, code in runnable_blocks(page):
            for name in HUB_MODEL.findall(code):
                hub_model(name)
            if file:
                Path(file).write_text(code, "utf-8")
            elif language == "python":
                exec(compile(code, str(page), "exec"), namespace)
            else:
                for program, *arguments in map(shlex.split, code.splitlines()):
                    assert program == "groupshuffle" and main(arguments) == 0


def test_the_guide_stays_short():
    pages = ROOT / "docs/index.md", *GUIDE.glob("*.md")
    words = (word for page in pages for word in page.read_text("utf-8").split() if word != "|")
    assert len(list(words)) <= 9000


def test_the_page_of_commands_shows_each_ones_help():
    page = on_page_markdown((ROOT / "docs/reference/commands.md").read_text("utf-8"))
    assert re.findall(r"^usage: groupshuffle (\w+)", page, re.MULTILINE) == list(COMMANDS)


def test_the_readme_has_an_example_and_only_live_links():
    assert ROOT / "README.md" in PAGES
    links = re.findall(r"\]\((?!http)([^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    assert links and [link for link in links if not (ROOT / link).exists()] == []
