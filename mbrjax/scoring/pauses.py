"""Cut two CTM files into pieces where sclite 2.10 does. No word is paired across a cut."""

import math
from collections.abc import Iterator, Sequence

from mbrjax.scoring.transcripts import Timed, TimedWord

PIECE_LINES = 50
REFERENCE, HYPOTHESIS = 0, 1

Sides = tuple[list[Timed], list[Timed]]


class Cutter:
    def __init__(self, reference: Sequence[Timed], hypothesis: Sequence[Timed]) -> None:
        # At one point of its search, sclite 2.10 ends a hypothesis word by the duration on the same line of
        # the reference. That slip only moves a cut to another shared pause, but published counts include it.
        lines = zip(_lines(hypothesis), _lines(reference), strict=False)
        self._slipped_end = {
            heard: heard.start + (said.duration if said else 0) for heard, said in lines if heard
        }

    def pieces(self, spoken: list[Timed], heard: list[Timed]) -> Iterator[Sides]:
        """Yield the pieces of one channel."""
        limit = PIECE_LINES
        while (
            spoken
            and heard
            and (_leading(spoken, limit), _leading(heard, limit)) != (len(spoken), len(heard))
        ):
            last = [_leading(side, limit + 1) - 1 for side in (spoken, heard)]
            self._go_back_to_shared_pause((spoken, heard), last)
            if max(last) <= 0:
                limit *= 2
                continue
            end, other_end = last[REFERENCE] + 1, last[HYPOTHESIS] + 1
            yield spoken[:end], heard[:other_end]
            spoken, heard, limit = spoken[end:], heard[other_end:], PIECE_LINES
        yield spoken, heard

    def _go_back_to_shared_pause(self, sides: Sides, last: list[int]) -> None:
        """Move back each side's `last` word, the later one first, until the pauses after them meet."""

        def word(side: int) -> Timed:
            return sides[side][last[side]]

        def later_side() -> int:
            return REFERENCE if word(REFERENCE).start > word(HYPOTHESIS).start else HYPOTHESIS

        def pause_end(side: int) -> float:
            following = sides[side][last[side] + 1 : last[side] + 2]
            if any(not isinstance(item, TimedWord) for item in [word(side), *following]):
                return -math.inf  # no cut is made beside alternatives
            return following[0].start if following else math.inf

        def catch_up(side: int, ends: dict) -> None:
            while min(last) >= 0:
                ahead, behind = word(side), word(1 - side)
                if ahead.start <= max(behind.start, min(ahead.end, ends.get(behind, behind.end))):
                    return
                last[side] -= 1

        catch_up(later_side(), {})
        while min(last) > 0 and max(word(0).end, word(1).end) > min(pause_end(0), pause_end(1)):
            moved = later_side()
            last[moved] -= 1
            catch_up(1 - moved, self._slipped_end if moved == HYPOTHESIS else {})


def _lines(timed: Sequence[Timed]) -> Iterator[TimedWord | None]:
    """Yield the lines of a CTM file, with None for those that mark alternatives."""
    for item in timed:
        if isinstance(item, TimedWord):
            yield item
        else:
            yield None
            for run in item.runs:
                yield from (*run, None)


def _leading(timed: list[Timed], lines: int) -> int:
    """Return how many of the items begin within so many lines."""
    for count, item in enumerate(timed):
        if lines <= 0:
            return count
        lines -= len(list(_lines([item])))
    return len(timed)
