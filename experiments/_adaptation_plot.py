"""The adaptation experiment's four charts, and the points along their axes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np
from _confidence import LEVELS
from scipy.special import ndtr, ndtri

THRESHOLDS = (0.5, 0.7, 0.9)
CURVE = (5, 10, 20, 30)  # iterations with the ideal confidence


def plot(path: Path, wer: Mapping[str, float], detection: dict[str, Any], supervised: dict[str, Any]) -> None:
    figure = matplotlib.figure.Figure((11, 8), layout="constrained")
    det, thresholds, ideal, amounts = figure.subplots(2, 2).flat
    for name, curve in detection.items():
        if name.startswith(("max", "learnt")):
            det.plot(curve["false_alarm"], curve["miss"], label=f"{name} ({curve['equal_error_rate']:.1f})")
    probit = (lambda x: ndtri(np.clip(x, 0.1, 99.9) / 100), lambda z: 100 * ndtr(z))
    det.set_xscale("function", functions=probit)
    det.set_yscale("function", functions=probit)
    det.set(
        title="DET curves (equal error rate)",
        xlabel="false alarms, %",
        ylabel="misses, %",
        xlim=(5, 70),
        ylim=(2, 70),
    )
    for colour, level in enumerate((*LEVELS, "learnt")):
        for method, style in ("MLLR", "o-"), ("MBRLR", "s--"):
            names = {x: f"{method} {level}, threshold {x}" for x in THRESHOLDS}
            names = {0.0: "MLLR" if method == "MLLR" else f"MBRLR {level}", **names}
            if len(points := {x: wer[name] for x, name in names.items() if name in wer}) > 1:
                thresholds.plot([*points], [*points.values()], f"C{colour}{style}", label=f"{method} {level}")
        if f"MBRLR {level}, ideal, {CURVE[0]} iterations" in wer:
            curve = [wer["unadapted"], *(wer[f"MBRLR {level}, ideal, {n} iterations"] for n in CURVE)]
            ideal.plot((0, *CURVE), curve, f"C{colour}s--", label=f"MBRLR {level}")
    thresholds.set(title="Thresholded confidence", xlabel="threshold", ylabel="WER, %")
    if "MLLR model, ideal" in wer:
        ideal.axhline(wer["MLLR model, ideal"], color="C2", label="MLLR model")
    ideal.set(title="Ideal confidence (an oracle)", xlabel="iteration", ylabel="WER, %")
    rows = supervised["amounts"].values()
    for method in "cmllr", "mllr", "map", "mbrlr":
        amounts.plot(
            [row["seconds"] for row in rows], [row[method]["wer"] for row in rows], "o-", label=method
        )
    amounts.axhline(supervised["unadapted"]["wer"], color="grey", label="unadapted")
    amounts.set(title="Supervised", xlabel="seconds of each speaker", ylabel="WER, %")
    for axes in det, thresholds, ideal, amounts:
        axes.legend(fontsize="small", ncols=2)
    figure.savefig(path)
