import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import rmlib
from rmlib import display

MODEL = rmlib.models.rosenzweig_macarthur(m=1.5, c=0.4, k=1.2)


@pytest.fixture
def paths():
    values = np.arange(60.0).reshape(12, 5)
    variables = {
        "N": (("path", "time"), values),
        "P": (("path", "time"), -values),
        "extinction_time": ("path", np.full(12, np.nan)),
    }
    return xr.Dataset(variables, coords={"time": np.arange(5) / 2})


def test_importing_rmlib_loads_no_display_package():
    code = "import rmlib, sys; sys.exit(bool({'matplotlib', 'ipywidgets'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_species_keeps_its_colour_when_drawn_alone(paths):
    ax = display.plot_paths(paths, "P", max_paths=3)
    assert [line.get_color() for line in ax.lines] == [display.COLORS["predator"]] * 3
    np.testing.assert_array_equal(ax.lines[-1].get_xydata().T, [paths.time, paths.P[0]])


def test_paths_are_labelled_once_each(paths):
    ax = display.plot_paths(paths, labels={"N": "prey"}, lw=2)
    assert ax.get_legend_handles_labels()[1] == ["prey", "P"]
    assert ax.lines[-1].get_linewidth() == 2


def test_paths_refuse_a_sweep_and_an_unknown_species(paths):
    with pytest.raises(ValueError, match=r"isel\(k=0\)"):
        display.plot_paths(paths.expand_dims(k=[1, 2]))
    with pytest.raises(ValueError, match="Choose from N, P"):
        display.plot_paths(paths, "Q")


def test_band_and_bars_span_the_stated_standard_errors():
    band = display.plot_estimate([0, 1], [1.0, 2.0], [0.1, 0.2]).collections[0]
    heights = band.get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((0.8, 2.4))
    bars = display.plot_estimate([0], [1.0], [0.1], points=True, sigmas=3).collections[0]
    assert bars.get_segments()[0][:, 1] == pytest.approx([0.7, 1.3])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(([0], [1j], [1]), "complex"), (([0, 1], [1], [1]), "shape"), (([0], [1]), "standard errors")],
)
def test_an_estimate_that_cannot_be_drawn_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        display.plot_estimate(*arguments)


def test_the_ellipse_drawn_is_the_level_set_of_the_covariance():
    lna = rmlib.linear_noise(MODEL)
    offsets = display.plot_ellipse(lna.ellipse(0.95)).lines[0].get_xydata() - lna.state
    distances = np.sum(offsets @ np.linalg.inv(lna.covariance) * offsets, axis=1)
    np.testing.assert_allclose(distances, -2 * np.log(0.05))


def test_coexistence_is_solid_exactly_up_to_the_hopf_point():
    ax = display.plot_branches(rmlib.branches(MODEL, "k", (0.5, 3), interior=True), "P")
    spans = {line.get_linestyle(): sorted(line.get_xdata()[[0, -1]]) for line in ax.lines[:2]}
    assert spans["-"] == pytest.approx([0.5, 19 / 11])
    assert spans["--"] == pytest.approx([19 / 11, 3])


def test_a_title_is_needed_for_every_panel():
    with pytest.raises(ValueError, match="1 titles for 2 panels"):
        display.figure(1, 2, titles=["Prey"])
