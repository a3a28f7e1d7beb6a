"""MkDocs hooks, which make the pages' links to files of the repository hold on the site."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The README is the home page, and the licence and each example get a page of their own."""
    readme = (ROOT / "README.md").read_text("utf-8")
    pages = {"index.md": readme.replace("](docs/", "](").replace("](LICENSE", "](../LICENSE")}
    for path in ROOT / "LICENSE", *ROOT.glob("examples/*.py"):
        name, language = path.relative_to(ROOT).as_posix(), path.suffix[1:] or "text"
        pages[f"source/{name}.md"] = f"# {name}\n\n```{language}\n{path.read_text('utf-8')}```\n"
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """A name that links to its source links to its entry in the reference instead."""
    markdown = re.sub(r"\[`([\w.]+)`\]\(\.\./irjax/[^)]+\)", r"[`\1`](api.md#irjax.\1)", markdown)
    return re.sub(r"\]\(\.\./([^)]+)\)", r"](source/\1.md)", markdown)
