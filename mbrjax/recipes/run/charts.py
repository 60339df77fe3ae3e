"""Small charts as inline SVG."""

import math
from collections.abc import Mapping, Sequence
from html import escape

WIDTH, HEIGHT = 440, 240
LEFT, RIGHT, TOP, BOTTOM = 62, 14, 26, 40
COLOURS = ("#2b6cb0", "#c05621", "#2f855a", "#805ad5")


def _ticks(low: float, high: float) -> list[float]:
    """Return about five round values that enclose the range."""
    if high - low < 1e-9:
        low, high = low - (abs(low) * 0.1), high + (abs(high) * 0.1 or 1)
    power = 10 ** math.floor(math.log10((high - low) / 4))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= (high - low) / 5)
    return [step * index for index in range(math.floor(low / step), math.ceil(high / step) + 1)]


def _text(x: float, y: float, text: str, anchor: str = "middle", colour: str = "currentColor") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" fill="{colour}">{escape(text)}</text>'


def _svg(parts: Sequence[str], height: int, label: str) -> str:
    return (
        f'<svg viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{escape(label)}">{"".join(parts)}</svg>'
    )


def iteration_chart(series: Mapping[str, Sequence[float]], label: str, chosen: int | None = None) -> str:
    """Draw each series against the iteration, and mark the chosen one."""
    values = [value for line in series.values() for value in line]
    ticks, count = _ticks(min(values), max(values)), max(map(len, series.values()))

    def x(iteration: float) -> float:
        return LEFT + (WIDTH - LEFT - RIGHT) * (iteration + 0.3) / (count - 0.4)

    def y(value: float) -> float:
        return TOP + (HEIGHT - TOP - BOTTOM) * (ticks[-1] - value) / (ticks[-1] - ticks[0])

    parts = [_text((LEFT + WIDTH - RIGHT) / 2, HEIGHT - 4, "MBR iteration")]
    for tick in ticks:
        parts.append(f'<path class="grid" d="M{LEFT} {y(tick):.1f}H{WIDTH - RIGHT}"/>')
        parts.append(_text(LEFT - 8, y(tick) + 4, f"{tick:.4g}", "end"))
    parts += [_text(x(step), HEIGHT - BOTTOM + 16, str(step)) for step in range(0, count, 1 + count // 14)]
    if chosen is not None:
        parts.append(f'<path class="chosen" d="M{x(chosen):.1f} {TOP}V{HEIGHT - BOTTOM}"/>')
    for index, (name, line) in enumerate(series.items()):
        colour = COLOURS[index % len(COLOURS)]
        points = " ".join(f"{x(step):.1f},{y(value):.1f}" for step, value in enumerate(line))
        parts.append(f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>')
        parts += [
            f'<circle cx="{x(step):.1f}" cy="{y(value):.1f}" r="3.5" fill="{colour}">'
            f"<title>{escape(name)}: {value:.4g}</title></circle>"
            for step, value in enumerate(line)
        ]
        parts.append(_text(LEFT + 120 * index, 13, f"● {name}", "start", colour))
    return _svg(parts, HEIGHT, label)


def bar_chart(values: Mapping[str, float], label: str, unit: str) -> str:
    """Draw one labelled bar for each value."""
    left, row, longest = 160, 20, max([*values.values(), 1e-9])
    parts = []
    for index, (name, value) in enumerate(values.items()):
        top, width = row * index, (WIDTH - left - 70) * value / longest
        parts.append(_text(left - 8, top + 14, name, "end"))
        parts.append(f'<rect x="{left}" y="{top + 3}" width="{width:.1f}" height="14" fill="{COLOURS[0]}"/>')
        parts.append(_text(left + width + 6, top + 14, f"{value:.1f} {unit}", "start"))
    return _svg(parts, row * len(values) + 4, label)
