"""Praat's TextGrid, in its long text form."""

from collections.abc import Iterator, Mapping, Sequence

from mbrjax.formats.files import PathLike, atomic_write

Interval = tuple[float, float, str]  # start and end in seconds, and a label


def write_textgrid(path: PathLike, tiers: Mapping[str, Sequence[Interval]], seconds: float) -> None:
    """Write interval tiers from 0 to `seconds`, or to the last interval's end if that is later.

    A tier's intervals must be in order and must not overlap. Praat allows no gaps, so they get empty labels.
    """
    seconds = _rounded(max([seconds, *(end for intervals in tiers.values() for _, end, _ in intervals)]))
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", "xmin = 0", f"xmax = {seconds}"]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, intervals) in enumerate(tiers.items(), 1):
        filled = list(_without_gaps(intervals, seconds))
        tier = ['class = "IntervalTier"', f"name = {_quoted(name)}", "xmin = 0", f"xmax = {seconds}"]
        tier.append(f"intervals: size = {len(filled)}")
        for place, (start, end, label) in enumerate(filled, 1):
            tier += [f"intervals [{place}]:", f"    xmin = {start}", f"    xmax = {end}"]
            tier.append(f"    text = {_quoted(label)}")
        lines += [f"    item [{number}]:", *(f"        {line}" for line in tier)]
    with atomic_write(path, "w") as file:
        file.writelines(f"{line}\n" for line in lines)


def _without_gaps(intervals: Sequence[Interval], seconds: float) -> Iterator[Interval]:
    reached = 0.0
    for start, end, label in intervals:
        start, end = _rounded(start), _rounded(end)
        if not reached <= start < end:
            raise ValueError(
                f"{label!r}, from {start} to {end} s, is empty or overlaps the interval before it"
            )
        if start > reached:
            yield reached, start, ""
        yield start, end, label
        reached = end
    if reached < seconds:
        yield reached, seconds, ""


def _rounded(seconds: float) -> float:
    """Round away the error of adding up frame times, which would leave slivers between intervals."""
    return round(float(seconds), 6)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
