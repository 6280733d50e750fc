"""A Sphinx extension that adds what plain Markdown cannot say.

The pages hold no directives, so that they read well in the repository. From them and from the
package, this makes the navigation, a page for each public name, and the command's options.
"""

import inspect
import re
import shutil
from collections import defaultdict
from pathlib import Path
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator
from typer.main import get_command

import bayes_langevin as bl
from bayes_langevin.cli import app as command_line

GENERATED = "docs/reference/generated"
LISTED_PAGE = re.compile(r"^[-|] \[.+?\]\((\S+)\.(?:md|ipynb)\)", re.MULTILINE)
PUBLIC_NAME = re.compile(rf"bl\.({'|'.join(bl.__all__)})\b")
SPELLINGS = {
    "artefact": "artifact",
    "colour": "color",
    "grey": "gray",
    "lisation": "lization",
    "lised": "lized",
    "scedastic": "skedastic",
}


def page_of(name: str) -> str:
    """Some file systems cannot tell Fit from fit."""
    return f"class-{name}" if inspect.isclass(getattr(bl, name)) else name


def write_reference(app: Sphinx) -> None:
    folder = Path(app.srcdir, GENERATED)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name in bl.__all__:
        if inspect.isclass(getattr(bl, name)):
            directive = f".. autoclass:: {name}\n   :members:"
        else:
            directive = f".. autofunction:: {name}"
        text = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: bayes_langevin\n\n{directive}\n"
        (folder / f"{page_of(name)}.rst").write_text(text, "utf-8")


def hide_private_constructor(app: Sphinx, what: str, name: str, thing: Any, *_: Any) -> Any:
    """Results are made by functions, and never by the user."""
    return ("", None) if thing is bl.Fit or thing is bl.Region else None


def toctree(pages: list[str]) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", *pages, "```", ""])


def as_markdown(text: str) -> str:
    return re.sub(r"--[\w-]+", r"`\g<0>`", re.sub(r"[*_<\[]", r"\\\g<0>", text))


def describe_option(option: Any) -> str:
    """A row of a table."""
    is_option = option.param_type_name == "option"
    usage = " / ".join(option.opts + option.secondary_opts) if is_option else option.name.upper()
    if is_option and not option.is_flag:
        usage += f" {option.metavar or option.name.upper()}"
    text = as_markdown(option.help)
    if option.required:
        text += " Required."
    elif is_option and not option.is_flag and option.show_default and option.default is not None:
        text += f" Default: {option.default}."
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in (f"`{usage}`", text)) + " |"


def describe_commands() -> str:
    """The options of each command. A group that an earlier command has too is only linked."""
    lines, first_with = [], {}
    for name, command in get_command(command_line).commands.items():
        lines += ["", f"## bayes-langevin {name}", "", as_markdown(command.help)]
        groups = defaultdict(list)
        for option in sorted(command.params, key=lambda p: p.param_type_name == "option"):
            groups[option.rich_help_panel or "Options"].append(describe_option(option))
        for title, rows in groups.items():
            first = first_with.setdefault(tuple(rows), name)
            if first == name:
                lines += ["", f"| {title} | |", "|---|---|", *rows]
            else:
                lines += ["", f"{title}: as for [`{first}`](#bayes-langevin-{first})."]
    return "\n".join(lines) + "\n"


def complete_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page.endswith("/index") or page == "docs/notebooks":
        source[0] += toctree(LISTED_PAGE.findall(source[0]))
    elif page == "docs/reference/python":
        names = sorted(bl.__all__, key=str.lower)
        source[0] += toctree([f"/{GENERATED}/{page_of(name)}" for name in names])
    elif page == "docs/reference/command":
        source[0] += describe_commands()


def link_public_names(app: Sphinx, tree: nodes.document) -> None:
    """Inline code such as `bl.fit` leads to the reference."""
    for code in list(tree.findall(nodes.literal)):
        found = PUBLIC_NAME.match(code.astext())
        if found and not isinstance(code.parent, nodes.reference | addnodes.pending_xref):
            link = addnodes.pending_xref(
                refdomain="py", reftype="obj", reftarget=f"bayes_langevin.{found[1]}", refwarn=True
            )
            code.replace_self(link)
            link += code


def keep_short_cells_whole(app: Sphinx, tree: nodes.document) -> None:
    """So that a number stays on one line with its unit or its error."""
    for cell in tree.findall(nodes.entry):
        if len(cell.astext()) <= 12:
            cell["classes"].append("text-nowrap")


def index_american_spellings(app: Sphinx, tree: nodes.document) -> None:
    words = set(re.findall(r"\w+", tree.astext().lower()))
    spelt = {w.replace(ours, other) for w in words for ours, other in SPELLINGS.items()}
    tree += nodes.meta(name="keywords", content=",".join(sorted(spelt - words)))


def write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no script from the network."""
    tex = node.astext().replace(r"\dots", r"\ldots")  # the only form that docutils knows
    writer.body.append(tex2mathml(tex, as_block=isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def write_entrance(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        page = f'<meta http-equiv="refresh" content="0; url={app.config.root_doc}.html">'
        Path(app.outdir, "index.html").write_text(f"<!DOCTYPE html>\n{page}\n", "utf-8")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("builder-inited", write_reference)
    app.connect("autodoc-process-signature", hide_private_constructor)
    app.connect("source-read", complete_page)
    app.connect("doctree-read", link_public_names)
    app.connect("doctree-read", keep_short_cells_whole)
    app.connect("doctree-read", index_american_spellings)
    app.connect("build-finished", write_entrance)
