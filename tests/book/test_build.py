"""The build as a whole, on a book of one chapter."""

import nbformat
import pytest

pytestmark = pytest.mark.book

WRONG_CLAIM = """from rmbook import claim, close
claim("I", "Eq. 1", "One is two.", verdict="reproduced", evidence=close("It", 1, 2, atol=0.1))"""


@pytest.mark.parametrize(
    ("code", "prose", "message"),
    [
        (":tags: [raises-exception]\n1 / 0", "", "ZeroDivisionError"),
        (WRONG_CLAIM, "", "the checks give 'not reproduced'"),
        ("import warnings; warnings.warn('careful')", "", "wrote to stderr"),
        ("pass", "See {ref}`nowhere`.", "undefined label"),
    ],
    ids=["failing cell", "wrong claim", "warning", "broken reference"],
)
def test_a_fault_fails_the_build_and_the_next_one(small_book, code, prose, message):
    small_book.write_cell(code, prose)
    for _ in range(2):
        run = small_book.run()
        assert run.returncode != 0
        assert message in run.stdout and "book/chapter.md" in run.stdout


def test_outputs_are_kept_until_the_code_or_a_package_changes(small_book):
    def build(library=None, book=None):
        for package, value in {"rmlib": library, "rmbook": book}.items():
            if value:
                (small_book.root / package / "probe.py").write_text(f"VALUE = {value}")
        run = small_book.run()
        assert run.returncode == 0, run.stdout
        return "Executing 1 pages" in run.stdout

    code = "import rmlib.probe as a, rmbook.probe as b\nprint('sum', a.VALUE + b.VALUE)"
    small_book.write_cell(code)
    assert build(library=10, book=100) and "sum 110" in small_book.chapter()
    small_book.write_cell(code, "New prose.")
    assert not build() and "New prose." in small_book.chapter()
    assert build(library=2000) and "sum 2100" in small_book.chapter()
    assert build(book=30000) and "sum 32000" in small_book.chapter()
    small_book.write_cell(code.replace("+", "-"))
    assert build() and "sum -28000" in small_book.chapter()


def test_a_second_run_is_compared_with_the_first(small_book):
    small_book.write_cell("import random; random.Random(1).random()")
    assert small_book.run("repeat").returncode == 0
    small_book.write_cell("import random; random.Random().random()")
    run = small_book.run("repeat")
    assert run.returncode != 0 and "another output the second time:\nbook/chapter.md" in run.stdout


def test_a_preview_excuses_only_references_to_other_pages(small_book):
    others = "{ref}`a`, {eq}`b`, {numref}`c`, {prf:ref}`d`, {doc}`e`, [f](#f), {glue}`g::h`."
    small_book.write_cell("pass", others)
    run = small_book.run("preview", "book/chapter.md")
    assert run.returncode == 0, run.stdout
    small_book.write_cell("pass", "{unknown}`role`")
    assert small_book.run("preview", "book/chapter.md").returncode != 0


def test_the_guides_chapter_builds_with_its_ledger_and_download(small_book, example_chapter):
    small_book.write(example_chapter)
    run = small_book.run()
    assert run.returncode == 0, run.stdout
    ledger = (small_book.html / "book/ledger.html").read_text("utf-8")
    for label in (
        "claim-i-example-1",
        "claim-i-example-2",
        "finding-the-covariance-in-closed-form",
    ):
        assert f'href="chapter.html#{label}"' in ledger and f'id="{label}"' in small_book.chapter()
    cells = nbformat.read(small_book.html / "_sources/book/chapter.ipynb", 4).cells
    prose = " ".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert "$W_{12} = -0.000496$" in prose and r"\tag{1.1}" in prose
    assert "tilts the ellipse further" in prose and "Proposition 1.1" in prose
