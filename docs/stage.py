"""Copy the manual to where the site is built from, so that its links to other files hold there.

The README becomes the home page, and the licence and each example get a page of their own.
"""

import re
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Zensical empties the .cache beside its settings, and the root's holds the benchmarks' results.
DOCS, STAGE = ROOT / "docs", ROOT / "build" / "docs"


def for_the_site(markdown: str) -> str:
    """A name that links to its source links to its entry in the reference instead."""
    markdown = re.sub(r"\[`([\w.]+)`\]\(\.\./irjax/[^)]+\)", r"[`\1`](api.md#irjax.\1)", markdown)
    return re.sub(r"\]\(\.\./([^)]+)\)", r"](source/\1.md)", markdown)


def main() -> None:
    shutil.rmtree(STAGE, ignore_errors=True)
    shutil.copytree(DOCS, STAGE, ignore=shutil.ignore_patterns("*.py", "*.yml", "__pycache__"))
    shutil.copy(DOCS / "site.yml", STAGE.parent / "mkdocs.yml")
    pages = {path.name: for_the_site(path.read_text("utf-8")) for path in DOCS.glob("*.md")}
    readme = (ROOT / "README.md").read_text("utf-8")
    pages["index.md"] = readme.replace("](docs/", "](").replace("](LICENSE", "](source/LICENSE.md")
    for path in ROOT / "LICENSE", *ROOT.glob("examples/*.py"):
        name, language = path.relative_to(ROOT).as_posix(), path.suffix[1:] or "text"
        pages[f"source/{name}.md"] = f"# {name}\n\n```{language}\n{path.read_text('utf-8')}```\n"
    (STAGE / "source" / "examples").mkdir(parents=True)
    for name, content in pages.items():
        (STAGE / name).write_text(content, "utf-8")


if __name__ == "__main__":
    main()
