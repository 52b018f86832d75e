"""Brings the repository's own front pages into the manual, and sets doctests as code."""

import re
from pathlib import Path
from typing import Any

from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
FRONT_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}


class Doctests(Preprocessor, Extension):
    """Markdown would take a docstring's `>>>` for a quotation."""

    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(self, "doctests", 40)

    def run(self, lines: list[str]) -> list[str]:
        text = re.sub(r"(?m)(?<=\n\n)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", "\n".join(lines))
        return text.split("\n")


def on_config(config: Any) -> None:
    config.markdown_extensions.append(Doctests())
    rows = re.findall(r"(?m)^\| \[([^]]+)\]\((?:docs/)?([\w-]+\.md)\) \|", _text("README.md"))
    config.nav = [{"Home": "index.md"}, *({title: page} for title, page in rows)]


def on_files(files: Any, config: Any) -> None:
    for source, page in FRONT_PAGES.items():
        files.append(File.generated(config, page, content=_text(source).replace("](docs/", "](")))


def _text(name: str) -> str:
    return (ROOT / name).read_text(encoding="utf-8")
