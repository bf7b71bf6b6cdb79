"""The book's pages, as the table of contents lists them."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from myst_nb.core.read import read_myst_markdown_notebook
from nbformat import NotebookNode
from sphinx_external_toc.parsing import parse_toc_yaml


class BookError(Exception):
    """A fault in a page, which stops the build."""


@dataclass(frozen=True)
class Page:
    """A MyST file. ``name`` is its path from the root, without the suffix."""

    root: Path
    name: str

    @cached_property
    def notebook(self) -> NotebookNode:
        try:
            text = (self.root / f"{self.name}.md").read_text("utf-8")
            return read_myst_markdown_notebook(text, add_source_map=True)
        except Exception as error:
            raise BookError(f"{self.name}.md: {error}") from error

    @cached_property
    def code(self) -> list[tuple[int, str]]:
        """The line number and source of each code cell."""
        cells = zip(self.notebook.metadata.source_map, self.notebook.cells, strict=True)
        return [(line, cell.source) for line, cell in cells if cell.cell_type == "code"]


def book_pages(root: Path) -> list[Page]:
    return [Page(root, name.removesuffix(".md")) for name in parse_toc_yaml(root / "_toc.yml")]
