"""MkDocs hooks that add the top-level pages to the manual, and format doctests as code."""

import re
from pathlib import Path
from typing import Any

from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
FRONT_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
"""The page of the manual that each top-level file becomes."""


class Doctests(Preprocessor, Extension):
    """A Markdown extension that fences doctests, whose `>>>` would otherwise start a quotation."""

    def extendMarkdown(self, md: Markdown) -> None:
        """Register this preprocessor, so that it runs before the one for fenced code."""
        md.preprocessors.register(self, "doctests", 40)

    def run(self, lines: list[str]) -> list[str]:
        """Return the lines, with a code fence round each paragraph that starts with `>>>`."""
        text = re.sub(r"(?m)(?<=\n\n)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", "\n".join(lines))
        return text.split("\n")


def on_config(config: Any) -> None:
    """Enable the doctest extension, and build the navigation from the README's table of pages."""
    config.markdown_extensions.append(Doctests())
    rows = re.findall(r"(?m)^\| \[([^]]+)\]\((?:docs/)?([\w-]+\.md)\) \|", _read_text("README.md"))
    config.nav = [{"Home": "index.md"}, *({title: page} for title, page in rows)]


def on_files(files: Any, config: Any) -> None:
    """Add the README and the contributors' guide to the manual, with their links adjusted."""
    for source, page in FRONT_PAGES.items():
        content = _read_text(source).replace("](docs/", "](")
        files.append(File.generated(config, page, content=content))


def _read_text(name: str) -> str:
    """Return the text of a file, given its path from the top of the repository."""
    return (ROOT / name).read_text(encoding="utf-8")
