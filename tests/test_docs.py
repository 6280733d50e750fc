import io
import re
import shlex
import subprocess
import sys
from contextlib import nullcontext, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import dblquad

import bayes_langevin as bl

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
README, RECIPES = ROOT / "README.md", DOCS / "recipes.md"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml|text)\n(.*?)^```", re.M | re.S)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def run_commands(code):
    for line in code.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        assert program == "bayes-langevin"
        done = subprocess.run(
            [sys.executable, "-m", "bayes_langevin", *arguments], capture_output=True
        )
        assert done.returncode == 0, done.stderr


def run(text):
    """The variables that the examples in this text leave.

    A toml block is saved as mine.toml. A text block must be what the last Python block printed,
    apart from its spacing and from what it leaves out as "...".
    """
    variables, printed = {}, io.StringIO()
    for language, code in BLOCK.findall(text):
        if language == "toml":
            Path("mine.toml").write_text(code, "utf-8")
        elif language == "sh":
            run_commands(code)
        elif language == "text":
            pieces = (re.escape(" ".join(piece.split())) for piece in code.split("..."))
            assert re.search(".*".join(pieces), " ".join(printed.getvalue().split())), code
        else:
            # Any other warning is an error.
            warns = pytest.warns(bl.LangevinWarning) if "# warns" in code else nullcontext()
            printed = io.StringIO()
            with warns, redirect_stdout(printed):
                exec(compile(code, "<example>", "exec"), variables)
    return variables


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p not in (README, RECIPES) and BLOCK.search(p.read_text("utf-8"))],
    ids=name_of,
)
def test_the_examples_run_and_print_what_the_page_shows(page):
    run(page.read_text("utf-8"))


def test_the_readme_says_what_its_examples_give():
    made = run(README.read_text("utf-8"))
    mass = made["table"].set_index("kind")["posterior_mass"]
    assert mass[["bpci", "calibrated"]].max() < 0.5
    assert mass["profile"].to_numpy() == pytest.approx(0.95, abs=0.02)
    for name, estimate in made["fit"].estimates.items():
        peak = made["peak"]["posterior"][name].item()
        assert abs(peak - estimate) < 0.05 * made["fit"].std_errors[name]


def time_between_the_wells():
    """From -1 to 1, for the drift x - x³ and the diffusion 1/4."""

    def energy(x):
        return x**4 - 2 * x**2

    return dblquad(lambda z, y: 4 * np.exp(energy(y) - energy(z)), -1, 1, -4, lambda y: y)[0]


SIMULATED = {
    "An optical trap": {"corner_frequency": 160 / (2 * np.pi), "stiffness": 0.00411 * 160 / 0.13},
    "Particle tracks": {"D": 0.2, "eps": 0.04},
    "A molecular coordinate": {"passage_time": time_between_the_wells()},
    "A light curve": {"timescale": 100, "amplitude": np.sqrt(2e-4 * 100)},
    "An animal's track": {"area": 5.991 * np.pi * 0.3 * 12},
    "A building": {"heat_loss_coefficient": 1 / (2 + 8)},
    "Whether two conditions differ": {"ratio": 1.5, "ratio_Q": 1},
}
SLOW = {"A molecular coordinate"}


def run_recipe(title):
    imports, *recipes = RECIPES.read_text("utf-8").split("\n## ")
    (recipe,) = (text for text in recipes if text.startswith(title))
    return run(imports + recipe)


def result_of(title):
    result = run_recipe(title)["result"]
    return result.to_frame().T if result.ndim == 1 else result


@pytest.mark.parametrize(
    "title", [pytest.param(t, marks=[pytest.mark.slow] * (t in SLOW)) for t in SIMULATED]
)
def test_a_recipe_recovers_the_truth(title):
    """Within 1.5 times its 95% interval, which is three standard errors."""
    result = result_of(title)
    for name, truth in SIMULATED[title].items():
        estimate, lower, upper = result.loc[name, ["estimate", "lower", "upper"]]
        assert 1.5 * (lower - estimate) < truth - estimate < 1.5 * (upper - estimate)
        assert truth / 2 < lower < upper < 2 * truth


def test_the_recipe_for_an_interest_rate_finds_what_its_text_says():
    result = result_of("An interest rate")
    assert result.loc["g", "estimate"] == pytest.approx(1.451, rel=0.002)  # as R's Sim.DiffProc
    assert result.loc["g", "lower"] > 0.5
    assert result.loc["b", "lower"] < 0 < result.loc["b", "upper"]


def test_the_recipe_for_tracks_removes_their_common_motion():
    tracks = run_recipe("Particle tracks")["tracks"]
    centre = tracks.groupby("frame")[["x", "y"]].mean()
    assert centre.std().max() < 1e-12
    assert tracks.groupby("particle")["x"].std().min() > 0.04


def test_every_recipe_is_tested():
    titles = re.findall(r"^## (.*)", RECIPES.read_text("utf-8"), re.M)
    assert sorted(titles) == sorted([*SIMULATED, "An interest rate"])


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_modules_and_functions_that_a_page_names_exist(page):
    text = page.read_text("utf-8")
    for path in re.findall(r"`((?:\w+/)+(?:\w+\.py)?)`", text):
        assert (ROOT / path).exists() or (ROOT / "bayes_langevin" / path).exists(), path
    assert set(re.findall(r"\bbl\.(\w+)", text)) <= set(bl.__all__)


def test_the_reference_lists_every_public_name():
    text = (DOCS / "reference" / "python.md").read_text("utf-8")
    for name in bl.__all__:
        assert f"`bl.{name}`" in text
        assert getattr(bl, name).__doc__
