import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bayes_langevin as bl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.M | re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """A page's blocks share one folder and one namespace. Each toml block is saved as mine.toml."""
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "toml":
            Path("mine.toml").write_text(code, "utf-8")
        elif language == "python":
            with warnings.catch_warnings(action="error", category=bl.LangevinWarning):
                exec(compile(code, page.name, "exec"), namespace)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "bayes-langevin"
                done = subprocess.run(
                    [sys.executable, "-m", "bayes_langevin", *arguments], capture_output=True
                )
                assert done.returncode == 0, done.stderr
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_the_modules_that_a_page_names_exist(page):
    for path in re.findall(r"`((?:\w+/)+(?:\w+\.py)?)`", page.read_text("utf-8")):
        assert (ROOT / path).exists() or (ROOT / "bayes_langevin" / path).exists(), path


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in bl.__all__:
        assert f"`{name}" in text
        assert getattr(bl, name).__doc__
