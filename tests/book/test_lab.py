"""A chapter in JupyterLab, with a real kernel behind its explorer."""

import json
import os
import subprocess
import sys
import time

import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.book

PATIENCE = 180_000


@pytest.fixture
def lab_address(small_book, example_chapter, tmp_path):
    """The address of the guide's chapter in the server that `make lab` starts."""
    small_book.write(example_chapter)
    private = ("JUPYTER_RUNTIME_DIR", "JUPYTERLAB_SETTINGS_DIR", "JUPYTERLAB_WORKSPACES_DIR")
    environment = os.environ | {name: str(tmp_path / name) for name in private}
    del environment["MPLBACKEND"]
    command = [sys.executable, "-m", "rmbook", "lab", "--no-browser", "--allow-root", "--port=0"]
    command += ["--LabApp.extension_manager=readonly"]
    with subprocess.Popen(command, cwd=small_book.root, env=environment) as server:
        try:
            deadline = time.monotonic() + PATIENCE / 1000
            while not list(tmp_path.glob("JUPYTER_RUNTIME_DIR/jpserver-*-open.html")):
                assert server.poll() is None and time.monotonic() < deadline
                time.sleep(0.2)
            info = json.loads(next(tmp_path.glob("*/jpserver-*.json")).read_text())
            yield f"{info['url']}lab/tree/book/chapter.md?token={info['token']}"
        finally:
            server.terminate()


def test_a_chapter_opens_as_a_notebook_and_its_explorer_is_live(browser, lab_address):
    tab = browser.new_page(viewport={"width": 1280, "height": 4000})
    tab.set_default_timeout(PATIENCE)
    tab.goto(lab_address)
    tab.locator(".jp-CodeCell").first.wait_for()
    tab.get_by_text("| Idle").wait_for()
    tab.get_by_role("menuitem", name="Run", exact=True).click()
    tab.locator("[data-command='runmenu:run-all']").click()

    picture = tab.locator(".jupyter-widgets img")
    for move in (
        lambda: tab.locator(".noUi-handle").press("ArrowRight"),
        lambda: tab.get_by_role("button", name="large").click(),
    ):
        before = picture.get_attribute("src")
        move()
        expect(picture).not_to_have_attribute("src", before, timeout=PATIENCE)
    expect(tab.locator(".jp-OutputArea blockquote", has_text="Paper I, Example 1")).to_have_count(1)
    expect(tab.locator(".jp-RenderedImage img")).to_have_count(1)
    expect(tab.locator("[data-mime-type='application/vnd.jupyter.stderr']")).to_have_count(0)
