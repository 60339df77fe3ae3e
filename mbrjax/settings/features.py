"""Settings of the front end."""

from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Ge, Interval


@dataclass(frozen=True)
class FeatureSettings:
    """The steps run in the order of their fields. The defaults give 39 dimensions."""

    kind: Literal["mfcc", "plp", "fbank"] = "mfcc"
    # Whose way to follow where Kaldi and HTK differ: the filterbank's end bins, floor and warping,
    # the edges of deltas, and whether the energy's mean is removed.
    convention: Literal["kaldi", "htk"] = "kaldi"

    sample_rate: Annotated[int, Interval(ge=1000, le=384_000)] | None = None  # None: the corpus's
    dither: Annotated[float, Interval(ge=0, le=32768)] = 1.0  # in 16-bit steps; digital silence needs some
    frame_length_ms: Annotated[float, Interval(ge=2, le=1000)] = 25.0
    frame_shift_ms: Annotated[float, Interval(ge=1, le=1000)] = 10.0
    snip_edges: bool = True  # false: centre frames on their shifts, and reflect the ends
    remove_dc: bool = True
    preemphasis: Annotated[float, Interval(ge=0, le=1)] = 0.97
    window: Literal["povey", "hamming", "hanning", "blackman", "sine", "rectangular"] = "povey"
    round_to_power_of_two: bool = True  # the length of the FFT
    power: bool = True  # false: the magnitude spectrum

    filters: Annotated[int, Interval(ge=3, le=512)] = 23
    low_hz: Annotated[float, Ge(0)] = 20.0
    high_hz: float = 0.0  # zero or less counts down from the Nyquist frequency
    warp: Annotated[float, Interval(ge=0.5, le=2)] = 1.0  # of speakers who have none of their own
    warp_low_hz: Annotated[float, Ge(0)] = 100.0
    warp_high_hz: float = -500.0  # zero or less counts down from the Nyquist frequency

    cepstra: Annotated[int, Interval(ge=1, le=511)] = 12  # not counting c0
    lifter: Annotated[float, Interval(ge=0, le=1e4)] = 22.0
    cepstral_scale: Annotated[float, Interval(gt=0, le=1e4)] = 1.0
    lpc_order: Annotated[int, Interval(ge=1, le=64)] = 12  # PLP only
    compression: Annotated[float, Interval(gt=0, le=1)] = 0.33333  # PLP only
    c0: bool = True  # MFCC and PLP only
    energy: bool = False
    raw_energy: bool = True  # taken before pre-emphasis and windowing
    energy_floor: Annotated[float, Interval(ge=0, le=1e20)] = 0.0
    normalise_energy: bool = False  # put each utterance's peak at 1, as HTK's ENORMALISE does
    energy_range_db: Annotated[float, Interval(ge=0, le=1e6)] = 50.0  # with normalise_energy
    energy_scale: Annotated[float, Interval(gt=0, le=1e4)] = 0.1  # with normalise_energy
    htk_order: bool = False  # c0, on HTK's scale, and energy come last instead of first

    normalise: Literal["none", "mean", "variance"] = "variance"  # "variance" removes the mean too
    normalise_over: Literal["speaker", "utterance"] = "speaker"
    deltas: Annotated[int, Interval(ge=0, le=4)] = 2  # 2 adds accelerations, 3 third differentials
    delta_window: Annotated[int, Interval(ge=1, le=50)] = 2
    acceleration_window: Annotated[int, Interval(ge=1, le=50)] = 2  # and that of higher orders
    drop_last_static: bool = False  # keep only its deltas, as HTK's _N does
    splice_left: Annotated[int, Interval(ge=0, le=50)] = 0
    splice_right: Annotated[int, Interval(ge=0, le=50)] = 0

    @property
    def num_statics(self) -> int:
        return (self.filters if self.kind == "fbank" else self.cepstra + self.c0) + self.energy
