"""The manual's pages and their code blocks, for the tests that run them."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: page.read_text(encoding="utf-8") for name, page in PAGES.items()}
BLOCKS = {
    name: re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S) for name, text in TEXTS.items()
}


def blocks(page, language):
    return [text for written_in, text in BLOCKS[page] if written_in == language]


def commands(text):
    return [shlex.split(line, comments=True) for line in text.replace("\\\n", "").splitlines()]
