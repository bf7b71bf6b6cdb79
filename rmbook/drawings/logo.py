"""The book's mark: a path that spirals in to an equilibrium, inside its confidence ellipse."""

import cmath
import math


def logo() -> str:
    """The mark as SVG, in the prey's and the predator's colours."""
    turns = (step * math.tau / 48 for step in range(136))
    spiral = [_project(0.8 * cmath.exp((1j - 0.092) * angle + 2.4j)) for angle in turns]
    ellipse = [_project(cmath.exp(1j * step * math.tau / 72)) for step in range(72)]
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="-32 -32 64 64" width="64" height="64" '
        'fill="none" stroke-linecap="round" stroke-linejoin="round">'
        f'<polygon points="{" ".join(ellipse)}" stroke="#009E73" stroke-width="2.4" '
        'fill="#009E73" fill-opacity="0.1"/>'
        f'<polyline points="{" ".join(spiral)}" stroke="#D55E00" stroke-width="2.2"/></svg>'
    )


def _project(point: complex) -> str:
    tilted = complex(33 * point.real, 24 * point.imag) * cmath.exp(0.55j)
    return f"{tilted.real:.2f},{tilted.imag:.2f}"
