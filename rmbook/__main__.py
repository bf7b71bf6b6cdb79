"""The command line: ``python -m rmbook``, run at the root of the repository."""

import argparse
import sys
import time
from pathlib import Path

from rmbook.build import site
from rmbook.build.pages import BookError


def _build(_: argparse.Namespace) -> None:
    start = time.perf_counter()
    site.build(Path.cwd(), Path.cwd() / "_build")
    print(f"Built in {time.perf_counter() - start:.0f} s. Open _build/html/index.html")


def _preview(options: argparse.Namespace) -> None:
    root = Path.cwd()
    for path in options.pages:
        if path.suffix != ".md" or not path.is_file() or root not in path.resolve().parents:
            raise BookError(f"{path} is not a Markdown page of this book.")
    names = [p.resolve().relative_to(root).with_suffix("").as_posix() for p in options.pages]
    out = (options.out or Path("_build/preview", names[0].removeprefix("book/"))).resolve()
    site.preview(root, names, out, any_library=options.reuse)
    pages = [out / "html" / f"{name}.html" for name in names]
    print(*pages, sep="\n")
    if options.shots or options.dark or options.phone or options.unfold:
        from rmbook.build.browser import photograph

        view = {"dark": options.dark, "phone": options.phone, "unfold": options.unfold}
        photograph(pages, out / "shots", **view)
        print(*sorted((out / "shots").iterdir()), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m rmbook", description="Builds the book.")
    commands = parser.add_subparsers(required=True, metavar="command")
    commands.add_parser("build", help="build the whole book").set_defaults(run=_build)
    preview = commands.add_parser("preview", help="build only some pages")
    preview.set_defaults(run=_preview)
    preview.add_argument("pages", nargs="+", type=Path, help="such as book/geometry/spectra.md")
    preview.add_argument("--out", type=Path, help="default: _build/preview/ and the first page")
    for flag, text in {
        "--reuse": "keep a page's outputs while its own code is unchanged, whatever the library",
        "--shots": "save the pages in slices, their figures and their explorers as PNG",
        "--dark": "take the shots in dark mode",
        "--phone": "take the shots at phone width",
        "--unfold": "take the shots with everything unfolded",
    }.items():
        preview.add_argument(flag, action="store_true", help=text)
    options = parser.parse_args()
    if not Path("_config.yml").is_file():
        parser.error("run this at the root of the repository, beside _config.yml")
    try:
        options.run(options)
    except BookError as error:
        sys.exit(f"\n{error}")


if __name__ == "__main__":
    main()
