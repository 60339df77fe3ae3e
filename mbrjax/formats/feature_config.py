"""Other tools' front ends as ours: Kaldi's `mfcc.conf`, `plp.conf` and `fbank.conf`, and HCopy's config."""

import logging
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, get_type_hints

from pydantic import AllowInfNan, TypeAdapter, ValidationError

from mbrjax.errors import InputError
from mbrjax.formats.text import read_lines
from mbrjax.settings.features import FeatureSettings

logger = logging.getLogger(__name__)

# Options that are one of our settings under another name.
KALDI_NAMES = {
    "sample-frequency": "sample_rate",
    "dither": "dither",
    "frame-length": "frame_length_ms",
    "frame-shift": "frame_shift_ms",
    "snip-edges": "snip_edges",
    "remove-dc-offset": "remove_dc",
    "preemphasis-coefficient": "preemphasis",
    "window-type": "window",
    "round-to-power-of-two": "round_to_power_of_two",
    "use-power": "power",
    "num-mel-bins": "filters",
    "low-freq": "low_hz",
    "high-freq": "high_hz",
    "vtln-warp": "warp",
    "vtln-low": "warp_low_hz",
    "vtln-high": "warp_high_hz",
    "cepstral-lifter": "lifter",
    "cepstral-scale": "cepstral_scale",
    "lpc-order": "lpc_order",
    "compress-factor": "compression",
    "raw-energy": "raw_energy",
    "energy-floor": "energy_floor",
    "htk-compat": "htk_order",
}
_HTK_NAMES = {
    "ZMEANSOURCE": "remove_dc",
    "PREEMCOEF": "preemphasis",
    "USEPOWER": "power",
    "NUMCHANS": "filters",
    "WARPFREQ": "warp",
    "WARPLCUTOFF": "warp_low_hz",
    "WARPUCUTOFF": "warp_high_hz",
    "NUMCEPS": "cepstra",
    "CEPLIFTER": "lifter",
    "CEPSCALE": "cepstral_scale",
    "LPCORDER": "lpc_order",
    "COMPRESSFACT": "compression",
    "RAWENERGY": "raw_energy",
    "ENORMALISE": "normalise_energy",
    "SILFLOOR": "energy_range_db",
    "ESCALE": "energy_scale",
    "DELTAWINDOW": "delta_window",
    "ACCWINDOW": "acceleration_window",
}
_KALDI_WITHOUT_EFFECT = ("allow-downsample", "allow-upsample", "max-feature-vectors", "debug-mel", "verbose")
_KALDI_ONLY_AT = {
    "use-log-fbank": True,
    "subtract-mean": False,
    "blackman-coeff": 0.42,
    "channel": -1,
    "min-duration": 0.0,
    "output-format": "kaldi",
}
# One HTK config serves all its tools, so other names are passed over. These would change the features.
_HTK_ONLY_AT = {
    **dict.fromkeys(("SIMPLEDIFFS", "V1COMPAT", "DOUBLEFFT", "USESILDET"), False),
    **dict.fromkeys(
        ("CMEANDIR", "VARSCALEDIR", "VARSCALEFN", "MATTRANFN", "SIDEXFORMMASK", "STEREOMODE"), ""
    ),
}
_HTK_TICKS_PER_MS = 10_000
_SETTING_TYPES = get_type_hints(FeatureSettings, include_extras=True)


@dataclass
class _Options:
    """A file's options with their line numbers. Taking one removes it, which leaves the unknown ones."""

    path: Path
    left: dict[str, tuple[int, str]] = field(default_factory=dict)

    def take(self, name: str, default: Any, expected: Any = None) -> Any:
        """Return the option as the expected type, or as the default's."""
        if name not in self.left:
            return default
        expected = expected or type(default)
        line, text = self.left.pop(name)
        try:
            value = TypeAdapter(expected).validate_python(text)
            if isinstance(value, float):
                TypeAdapter(Annotated[float, AllowInfNan(False)]).validate_python(value)
        except ValidationError as error:
            raise InputError(f"{self.path}, line {line}: {name} is {text!r}: {_cause(error)}") from None
        return value

    def take_settings(self, names: dict[str, str]) -> dict[str, Any]:
        present = [(theirs, ours) for theirs, ours in names.items() if theirs in self.left]
        return {ours: self.take(theirs, None, _SETTING_TYPES[ours]) for theirs, ours in present}

    def require(self, name: str, supported: Any) -> None:
        """Refuse the option if it is given any other value."""
        line, text = self.left.get(name, (0, ""))
        if supported is None or self.take(name, supported) != supported:
            raise InputError(f"{self.path}, line {line}: the option {name!r} = {text!r} is not supported")


def read_feature_config(path: Path, kind: str | None = None) -> FeatureSettings:
    """Read either tool's file, giving that tool's defaults to what it leaves out.

    Kaldi's does not say what `kind` it is for: unless given, that is taken from its name. Nor does it
    say what follows the statics: the result has `train_deltas.sh`'s speaker means and two orders of deltas.
    HTK's need not state the sample rate, which is then None.
    """
    kaldi, htk = _Options(path), _Options(path)
    for number, line in read_lines(path):
        text = line.partition("#")[0].strip()
        if match := re.fullmatch(r"--([\w-]+)\s*(?:=\s*(.*))?", text):
            kaldi.left[match[1].lower().replace("_", "-")] = number, "true" if match[2] is None else match[2]
        elif match := re.fullmatch(r"(?:\w+\s*:\s*)?(\w+)\s*=\s*(.+)", text):
            htk.left[match[1].upper()] = number, match[2].strip("'\"")
        elif text or re.match(r"#include\s*[\"']", line):
            raise InputError(f"{path}, line {number}: expected --name=value or NAME = value, not {line!r}")
    if kaldi.left and htk.left:
        raise InputError(f"{path}: it mixes Kaldi's --name=value with HTK's NAME = value")
    if not kaldi.left and not htk.left:
        logger.warning("%s sets no option, so Kaldi's defaults are used", path)
    kind = kind or next((name for name in ("plp", "fbank") if name in path.name.lower()), "mfcc")
    values = _htk_settings(htk) if htk.left else _kaldi_settings(kaldi, kind)
    try:
        return TypeAdapter(FeatureSettings).validate_python(values)
    except ValidationError as error:
        raise InputError(f"{path}: it gives a bad {error.errors()[0]['loc'][0]}: {_cause(error)}") from None


def _cause(error: ValidationError) -> str:
    return error.errors()[0]["msg"].lower()


def _kaldi_settings(options: _Options, kind: str) -> dict[str, Any]:
    energy = options.take("use-energy", kind != "fbank")
    values = {
        "kind": kind,
        "sample_rate": 16000,
        "cepstra": options.take("num-ceps", 13) - 1,
        "c0": not energy,
        "energy": energy,
        "normalise": "mean",
        **options.take_settings(KALDI_NAMES),
    }
    for name in list(options.left):
        if name not in _KALDI_WITHOUT_EFFECT:
            options.require(name, _KALDI_ONLY_AT.get(name))
    return values


def _htk_settings(options: _Options) -> dict[str, Any]:
    target = options.take("TARGETKIND", "").upper()
    base, *qualifiers = target.split("_")
    if not target:
        raise InputError(f"{options.path}: there is no TARGETKIND to say which features to make")
    allowed = set("EDATNZCK") | (set() if base == "FBANK" else {"0"})
    deltas = sum(order in qualifiers for order in "DAT")
    if (
        base not in ("MFCC", "PLP", "FBANK")
        or not allowed.issuperset(qualifiers)
        or not set("DAT"[:deltas]).issubset(qualifiers)
        or ("N" in qualifiers and not (deltas and {"E", "0"}.intersection(qualifiers)))
    ):
        raise InputError(f"{options.path}: TARGETKIND {target!r} is not supported")
    for name, supported in _HTK_ONLY_AT.items():
        options.require(name, supported)
    renamed = options.take_settings(_HTK_NAMES)
    if deltas == 3 and options.take("THIRDWINDOW", 2) != renamed.get("acceleration_window", 2):
        raise InputError(f"{options.path}: a THIRDWINDOW that differs from ACCWINDOW is not supported")

    from_audio = options.take("SOURCEKIND", "WAVEFORM").upper() in ("WAVEFORM", "ANON")
    period = options.take("SOURCERATE", 0.0) if from_audio else 0
    return {
        "kind": base.lower(),
        "convention": "htk",
        "sample_rate": _rate_of_period(period) if 1 <= period <= _HTK_TICKS_PER_MS else None,
        "dither": abs(options.take("ADDDITHER", 0.0)) / 3**0.5,  # the deviation of HTK's uniform noise
        "frame_length_ms": options.take("WINDOWSIZE", 256_000.0) / _HTK_TICKS_PER_MS,
        "frame_shift_ms": options.take("TARGETRATE", 100_000.0) / _HTK_TICKS_PER_MS,
        "remove_dc": False,
        "window": "hamming" if options.take("USEHAMMING", True) else "rectangular",
        "power": False,
        "filters": 20,
        "low_hz": max(options.take("LOFREQ", 0.0), 0),
        "high_hz": max(options.take("HIFREQ", 0.0), 0),
        "compression": 0.33,
        "c0": "0" in qualifiers,
        "energy": "E" in qualifiers,
        "normalise_energy": True,
        "htk_order": True,
        "normalise": "mean" if "Z" in qualifiers else "none",
        "normalise_over": "utterance",
        "deltas": deltas,
        "drop_last_static": "N" in qualifiers,
        **renamed,
    }


def _rate_of_period(ticks: float) -> int:
    """Undo the rounding of a period in 100 ns, which people write as 227 or 226.757 for 44,100 Hz."""
    exact = 1000 * _HTK_TICKS_PER_MS / ticks
    usual = (11_025, 22_050, 24_000, 32_000, 44_100, 48_000)
    return next((rate for rate in usual if abs(exact / rate - 1) < 0.005), round(exact))
