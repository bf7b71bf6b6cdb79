"""A page as a notebook that runs and reads well anywhere.

Its prose is the rendered page turned back into plain Markdown, so that numbers, references
and citations are filled in, and no MyST directive is left.
"""

import copy
import re
from typing import Any

import nbformat
from bs4 import BeautifulSoup, Tag
from markdownify import MarkdownConverter
from nbformat import NotebookNode

from rmbook.build.assemble import filled_cells
from rmbook.build.pages import Page
from rmbook.build.results import Results, payload

_CELL = "\ue000"  # A private-use character holds each code cell's place.
_PREFACE = (
    "*A page of the book “{title}”. To run it, install rmlib from a copy of the book's "
    "repository, with `pip install .` there.*"
)


class _PlainMarkdown(MarkdownConverter):
    def convert_a(self, element: Tag, text: str, parent_tags: Any) -> str:
        # Links within the book lead nowhere from a downloaded file.
        address = str(element.get("href", ""))
        return f"[{text}]({address})" if address.startswith("http") else text

    def convert_span(self, element: Tag, text: str, parent_tags: Any) -> str:
        if "math" not in element.get_attribute_list("class"):
            return text
        tex = " ".join(element.get_text()[2:-2].split())
        return "$" + (tex.replace("|", r"\vert ") if "table" in parent_tags else tex) + "$"

    def convert_div(self, element: Tag, text: str, parent_tags: Any) -> str:
        if "math" not in element.get_attribute_list("class"):
            return f"\n\n{text.strip()}\n\n"
        number = element.select_one(".eqno")
        tag = rf" \tag{{{number.extract().get_text().strip('()')}}}" if number else ""
        tex = element.get_text().strip().removeprefix(r"\[").removesuffix(r"\]").strip()
        return f"\n\n$$\n{tex}{tag}\n$$\n\n"

    def convert_img(self, element: Tag, text: str, parent_tags: Any) -> str:
        return f"*{element.get('alt', '')}*"


def plain_notebook(page: Page, results: Results, body: str, title: str) -> NotebookNode:
    """The notebook for a page whose rendered HTML is ``body``."""
    code = [_portable(cell) for _, cell in filled_cells(page, results) if cell.cell_type == "code"]
    first, *rest = _prose(body).split(_CELL)
    cells = [_markdown(_PREFACE.format(title=title)), _markdown(first)]
    for cell, prose in zip(code, rest, strict=True):
        cells += [cell, _markdown(prose)]
    cells = [cell for cell in cells if cell.source]
    for index, cell in enumerate(cells):
        cell.id = f"cell-{index}"
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def _prose(body: str) -> str:
    soup = BeautifulSoup(body, "html.parser")
    # Claims are dropped here because their cells print them.
    for element in soup.select(".headerlink, .claim, script, style"):
        element.extract()
    for cell in soup.select("div.cell"):
        place = soup.new_tag("p", string=_CELL)
        cell.replace_with(place, *cell.select("figcaption > p"))
    for heading in soup.select(".admonition-title"):
        heading.wrap(soup.new_tag("p"))
        heading.name = "strong"
    converter = _PlainMarkdown(heading_style="ATX", bullets="-")
    return re.sub(r"\n{3,}", "\n\n", converter.convert_soup(soup))


def _markdown(text: str) -> NotebookNode:
    return nbformat.v4.new_markdown_cell(text.strip())


def _portable(cell: NotebookNode) -> NotebookNode:
    """The cell folded as in the book, with an explorer's first picture in place of its frames."""
    outputs = copy.deepcopy(cell.outputs)
    for output in outputs:
        html = payload(output, "text/html") or ""
        if html.startswith('<div class="explorer"'):
            output.data["text/html"] = re.findall("<img [^>]+>", html)[0]
        if "execution_count" in output:
            output.execution_count = None
    folded = any(tag.startswith(("hide-", "remove-")) for tag in cell.metadata.get("tags", []))
    metadata = {"jupyter": {"source_hidden": True}} if folded else {}
    return nbformat.v4.new_code_cell(cell.source, outputs=outputs, metadata=metadata)
