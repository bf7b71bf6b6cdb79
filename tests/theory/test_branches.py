"""Diagrams that are hard to draw: wide spans, and modes that cross together."""

import numpy as np
import pytest

import rmlib
from rmlib import Channel, Model


def declare(species, parameters, *events):
    channels = [Channel(str(i), change, rate) for i, (change, rate) in enumerate(events)]
    return Model(species, parameters, channels)


def test_a_wide_span_does_not_jump_between_neighbouring_branches():
    budworm = declare(["N"], {"q": 10}, ({"N": 1}, "N/2"), ({"N": -1}, "N^2/(2*q) + N^2/(1 + N^2)"))
    (fold,) = rmlib.branches(budworm, "q", (1, 1e4), interior=True).points
    # The fold lies where 2 N^3/(1 + N^2)^2 = 1/2, at q = 2 N^3/(N^2 - 1).
    N = np.roots([1, -4, 2, 0, 1]).real.max()
    assert fold.kind == "fold" and fold.value == pytest.approx(2 * N**3 / (N**2 - 1))


def test_a_branch_confined_to_the_low_end_of_a_wide_span():
    harvested = declare(["N"], {"h": 0.1}, ({"N": 1}, "N"), ({"N": -1}, "N^2 + h"))
    assert rmlib.branches(harvested, "h", (0, 100)).point("fold").value == pytest.approx(1 / 4)


def test_a_branch_that_runs_to_infinity():
    events = ({"X": 1}, "a"), ({"X": -1, "Y": 1}, "b*X"), ({"X": 1, "Y": -1}, "X^2*Y")
    brusselator = declare(["X", "Y"], {"a": 1, "b": 1.5}, *events, ({"X": -1}, "X"))
    diagram = rmlib.branches(brusselator, "a", (0, 1000))
    assert diagram.point("hopf").value == pytest.approx(0.5**0.5)
    assert len(repr(diagram)) < 500


def test_two_modes_of_a_ring_of_patches_cross_together():
    species, events = [], []
    for i in range(3):
        N, P = f"N{i}", f"P{i}"
        species += [N, P]
        events += [({N: 1}, N), ({N: -1}, f"{N}^2/k"), ({P: -1}, f"0.4*{P}")]
        events += [({N: -1, P: 1}, f"1.5*{N}*{P}/(1 + {N})")]
        events += [({P: -1, f"P{j}": 1}, f"0.02*{P}") for j in range(3) if j != i]
    diagram = rmlib.branches(declare(species, {"k": 1}, *events), "k", (1, 3), interior=True)
    # A patch has the trace (4/11)(11 - 19/k)/15; dispersal takes 0.06 from the uneven modes'.
    expected = [19 / (11 - damping * 165 / 4) for damping in (0, 0.06)]
    assert [point.kind for point in diagram.points] == ["hopf", "hopf"]
    assert [point.value for point in diagram.points] == pytest.approx(expected)
