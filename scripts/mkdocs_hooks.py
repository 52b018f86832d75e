"""Brings the repository's own front pages into the manual."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
FRONT_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}


def on_config(config: Any) -> None:
    rows = re.findall(r"(?m)^\| \[([^]]+)\]\((?:docs/)?([\w-]+\.md)\) \|", _text("README.md"))
    config.nav = [{"Home": "index.md"}, *({title: page} for title, page in rows)]


def on_files(files: Any, config: Any) -> None:
    for source, page in FRONT_PAGES.items():
        files.append(File.generated(config, page, content=_text(source).replace("](docs/", "](")))


def _text(name: str) -> str:
    return (ROOT / name).read_text(encoding="utf-8")
