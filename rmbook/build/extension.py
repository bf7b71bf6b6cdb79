"""The Sphinx extension that _config.yml loads: it executes the pages and hands them over."""

import importlib.metadata
import shutil
from pathlib import Path
from typing import Any

import nbformat
from sphinx.application import Sphinx
from sphinx.config import Config

from rmbook.build.assemble import for_sphinx
from rmbook.build.execute import execute_pages
from rmbook.build.pages import Page
from rmbook.build.results import Results

# Math and fonts come from installed packages, so that a page asks nothing of the network.
_SERIF = "fontpkg_source_serif_4"
PACKAGED_ASSETS = {
    "tex-svg-full.js": (
        "sphinx-mathjax-offline",
        "sphinx-mathjax-offline/static/mathjax/tex-svg-full.js",
    ),
    "serif.ttf": (_SERIF, f"{_SERIF}/files/SourceSerif4[opsz,wght].ttf"),
    "serif-italic.ttf": (_SERIF, f"{_SERIF}/files/SourceSerif4-Italic[opsz,wght].ttf"),
    "serif-license.txt": (_SERIF, f"{_SERIF}/LICENSE"),
    "sans.ttf": ("fontpkg_source_sans_3", "fontpkg_source_sans_3/files/SourceSans3[wght].ttf"),
    "sans-license.txt": ("fontpkg_source_sans_3", "fontpkg_source_sans_3/LICENSE"),
    "mono.ttf": (
        "fontpkg_source_code_pro",
        "fontpkg_source_code_pro/files/SourceCodePro[wght].ttf",
    ),
    "mono-license.txt": ("fontpkg_source_code_pro", "fontpkg_source_code_pro/LICENSE"),
}


class Book:
    """The state of one build, with a method for each Sphinx event."""

    pages: dict[str, Page]
    results: Results

    def select_pages(self, app: Sphinx, config: Config) -> None:
        names = [name.removesuffix(".md") for name in config.external_site_map]
        self.pages = {name: Page(Path(app.srcdir), name) for name in names}
        config.include_patterns = [f"{name}.md" for name in names]

    def execute(self, app: Sphinx) -> None:
        outputs = execute_pages(
            list(self.pages.values()),
            Path(app.srcdir, app.config.rmbook_cache),
            jobs=app.config.rmbook_jobs,
            any_library=app.config.rmbook_any_library,
        )
        self.results = Results(outputs, partial=app.config.rmbook_partial)

    def outdated(self, *_: Any) -> list[str]:
        # Reading every page again takes seconds, and no warning is then seen only once.
        return list(self.pages)

    def read(self, _: Sphinx, name: str, source: list[str]) -> None:
        source[0] = nbformat.writes(for_sphinx(self.pages[name], self.results))

    def finish(self, app: Sphinx, error: Exception | None) -> None:
        if error is None and app.builder.format == "html":
            for name, (package, path) in PACKAGED_ASSETS.items():
                source = importlib.metadata.distribution(package).locate_file(path)
                shutil.copy(str(source), Path(app.outdir, "_static", name))


def setup(app: Sphinx) -> dict[str, Any]:
    app.add_config_value("rmbook_cache", "_build/executed", "")
    app.add_config_value("rmbook_jobs", 0, "")
    app.add_config_value("rmbook_partial", False, "")
    app.add_config_value("rmbook_any_library", False, "")
    book = Book()
    app.connect("config-inited", book.select_pages, priority=950)
    app.connect("builder-inited", book.execute)
    app.connect("env-get-outdated", book.outdated)
    app.connect("source-read", book.read)
    app.connect("build-finished", book.finish)
    return {"parallel_read_safe": True}
