import base64
import io
import json
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from jupyter_client.manager import run_kernel
from PIL import Image

from rmlib.display import Choice, Explorer, Slider, figure


def swatch(red, blue):
    return plt.figure(figsize=(1, 1), facecolor=(red, 0, blue))


def pixels(uri):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))))


def colour(uri):
    return pixels(uri)[5, 5] / 255


def shown(html):
    return re.search('<img src="(.+?)"', html)[1]


def frames(html):
    data = json.loads(re.search('<script type="application/json">(.*?)</script>', html)[1])
    return [frame or shown(html) for frame in data["frames"]]


@pytest.fixture
def explorer():
    red, blue = Slider("Red", [0, 0.5, 1], start=0.6), Choice("Blue", {"off": 0, "on": 1})
    return Explorer(swatch, alt="A colour.", red=red, blue=blue)


def test_each_combination_has_its_own_frame_and_the_start_is_shown(explorer):
    html = explorer.to_html()
    expected = [(red, 0, blue) for red in (0, 0.5, 1) for blue in (0, 1)]
    np.testing.assert_allclose([colour(frame) for frame in frames(html)], expected, atol=0.03)
    np.testing.assert_allclose(colour(shown(html)), (0.5, 0, 0), atol=0.03)
    assert not plt.get_fignums()


def test_the_axes_hold_still_and_leave_room_for_the_widest_labels():
    drawn = []

    def draw(top):
        fig, ax = figure()
        ax.set(ylim=(0, top), ylabel="height")
        drawn.append(ax)
        return fig

    html = Explorer(draw, alt="Axes.", top=Slider("Top", [5, 50, 50_000])).to_html()
    assert len(drawn) == 3
    assert len({tuple(ax.get_position().extents) for ax in drawn}) == 1
    assert all(pixels(frame)[:, :2].min() > 230 for frame in frames(html))


def test_users_text_stays_text():
    text = '</script><b a="1">'
    control = Slider(text, {text: 0, "b": 1})
    html = Explorer(swatch, alt=text, red=control, blue=Choice(text, {text: 0, "b": 1})).to_html()
    assert "<b " not in html
    assert html.count("</script>") == 2


def test_the_frame_limit_binds_only_the_precomputed_form():
    many = Slider("Level", np.linspace(0, 1, 10))
    explorer = Explorer(swatch, alt="A colour.", red=many, blue=many)
    with pytest.raises(ValueError, match="10 × 10 frames, and the limit is 72"):
        explorer.to_html()
    assert len(explorer.widget().children[0].options) == 10


def test_a_live_error_is_shown_in_place_of_the_old_picture():
    def draw(red):
        fig = swatch(0, 0)
        fig.set_facecolor((red, 0, 0))
        return fig

    explorer = Explorer(draw, alt="Red.", red=Slider("Red", [1, 7]))
    slider, picture, problem = explorer.widget().children
    slider.index = 1
    assert not picture.value and "ValueError" in problem.value
    assert not plt.get_fignums()
    slider.index = 0
    assert picture.value and not problem.value


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Slider("k", [1]), "two values"),
        (lambda: Slider("", [1, 2]), "label"),
        (lambda: Slider("k", [1.0001, 1.0002]), "more digits"),
        (lambda: Slider("k", [1, 2], start=3), "not among"),
        (lambda: Choice("c", ["a", "b"], start="z"), "not among"),
        (lambda: Explorer(swatch, alt=" ", red=Slider("r", [0, 1])), "alt"),
        (lambda: Explorer(swatch, alt="A colour."), "needs a control"),
        (lambda: Explorer(swatch, alt="A colour.", red=[0, 1]), "Slider or a Choice"),
        (lambda: Explorer(swatch, alt="A colour.", red=Slider("r", [0, 1])), "blue"),
        (lambda: Explorer(lambda k: None, alt="a", k=Slider("k", [0, 1])).widget(), "figure"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_real_kernel_redraws_when_the_front_end_moves_a_slider():
    code = """
import matplotlib.pyplot as plt
from rmlib.display import Explorer, Slider
draw = lambda red: plt.figure(figsize=(1, 1), facecolor=(red, 0, 0))
Explorer(draw, alt="Red.", red=Slider("Red", [0, 1]))
"""
    with run_kernel() as kernel:
        messages = []
        kernel.execute_interactive(code, output_hook=messages.append, timeout=300)
        contents = [message["content"] for message in messages]
        (result,) = [content for content in contents if "metadata" in content]
        assert "application/vnd.jupyter.widget-view+json" in result["data"]
        (slider,) = [
            content["comm_id"]
            for content in contents
            if content.get("data", {}).get("state", {}).get("description") == "Red"
        ]
        move = {"comm_id": slider, "data": {"method": "update", "state": {"index": 1}}}
        kernel.shell_channel.send(kernel.session.msg("comm_msg", move))
        picture = ""
        while "<img" not in picture:
            state = kernel.get_iopub_msg(timeout=120)["content"].get("data", {}).get("state", {})
            picture = state.get("value", "")
    np.testing.assert_allclose(colour(shown(picture)), (1, 0, 0), atol=0.03)
