"""Line charts as SVG, with nothing but the standard library."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape

Point = tuple[float, float]

WIDTH, HEIGHT = 880, 460
LEFT, RIGHT, TOP, BOTTOM = 70, 610, 64, 404
INK, GRID = "#222222", "#e3e3e3"


@dataclass(frozen=True)
class Axis:
    """An axis that runs from its first tick to its last."""

    title: str
    ticks: Sequence[float]
    label: Callable[[float], str]
    log: bool = True

    def share(self, value: float) -> float:
        """How far along the axis `value` lies, from 0 to 1."""
        scale: Callable[[float], float] = math.log if self.log else float
        low, high = scale(self.ticks[0]), scale(self.ticks[-1])
        return (scale(value) - low) / (high - low)


@dataclass(frozen=True)
class Series:
    """A line. Measured points get markers; a computed line is dashed."""

    name: str
    colour: str
    points: Sequence[Point]
    measured: bool = True
    radius: float = 3


def chart(title: str, note: str, x: Axis, y: Axis, series: Sequence[Series]) -> str:
    """The whole SVG document."""

    def place(point: Point) -> Point:
        return (
            LEFT + x.share(point[0]) * (RIGHT - LEFT),
            BOTTOM - y.share(point[1]) * (BOTTOM - TOP),
        )

    parts = [
        (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" '
            f'viewBox="0 0 {WIDTH} {HEIGHT}" font-family="Helvetica, Arial, sans-serif">'
        ),
        f"<title>{escape(title)}</title>",
        f'<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>',
        _text((LEFT, 24), title, "start", 17),
        _text((LEFT, 44), note, "start"),
        _text(((LEFT + RIGHT) / 2, BOTTOM + 42), x.title, "middle"),
        (
            f'<g transform="translate(18,{(TOP + BOTTOM) / 2}) rotate(-90)">'
            f"{_text((0, 0), y.title, 'middle')}</g>"
        ),
    ]
    for tick in x.ticks:
        at, _ = place((tick, y.ticks[0]))
        parts.append(_line([(at, TOP), (at, BOTTOM)], GRID, 1))
        parts.append(_text((at, BOTTOM + 18), x.label(tick), "middle"))
    for tick in y.ticks:
        _, at = place((x.ticks[0], tick))
        parts.append(_line([(LEFT, at), (RIGHT, at)], GRID, 1))
        parts.append(_text((LEFT - 8, at + 4), y.label(tick), "end"))
    for row, each in enumerate(series):
        points, at = [place(point) for point in each.points], TOP + 8 + 22 * row
        key = [(RIGHT + 20.0, float(at)), (RIGHT + 48.0, float(at))]
        parts += [_line(path, each.colour, 2, not each.measured) for path in (points, key)]
        if each.measured:
            parts += [
                f'<circle cx="{cx:.1f}" cy="{cy:.1f}" r="{each.radius}" fill="{each.colour}"/>'
                for cx, cy in [*points, (RIGHT + 34, at)]
            ]
        parts.append(_text((RIGHT + 56, at + 4), each.name, "start"))
    return "\n".join([*parts, "</svg>", ""])


def _line(points: Sequence[Point], colour: str, width: int, dashed: bool = False) -> str:
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    dashes = ' stroke-dasharray="5,4"' if dashed else ""
    return (
        f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="{width}"{dashes}/>'
    )


def _text(at: Point, text: str, anchor: str, size: int = 13) -> str:
    return (
        f'<text x="{at[0]:.1f}" y="{at[1]:.1f}" text-anchor="{anchor}" font-size="{size}" '
        f'fill="{INK}">{escape(text)}</text>'
    )
