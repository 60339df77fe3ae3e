"""The results of a run for people: a table for the terminal, and a page that needs no other file."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from mbrjax.recipes.run.charts import bar_chart, iteration_chart

Results = dict[str, Any]  # as in results.json
COUNTS = ("errors", "words", "substitutions", "deletions", "insertions")
ORACLE = "This is an oracle: its confidences came from the true transcripts."
STYLE = """
:root { color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)); gap: 0 3rem }
section, header { overflow-x: auto } h2 { font-size: 1.1rem; margin: 1.8rem 0 .3rem }
p { margin: .4rem 0; overflow-wrap: anywhere } section p { opacity: .75; font-size: .9rem }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #8884 }
th:first-child, td:first-child { text-align: left }
svg { width: 100%; font-size: 12px } .grid { stroke: #8884 } .chosen { stroke: #888; stroke-dasharray: 4 }
"""


def _system_rows(results: Results) -> list[list[str]]:
    rows = [
        [
            name + " (oracle)" * system.get("oracle", False),
            f"{system['wer']:.2f}",
            *(str(system[count]) for count in COUNTS),
        ]
        for name, system in results["systems"].items()
    ]
    return [["system", "WER %", *COUNTS], *rows]


def _remarks(results: Results) -> list[str]:
    remarks = list(results.get("notes", []))
    if (change := results.get("change")) and results["iterations"]:
        low, high = change["interval"]
        verdict = ", so it is within chance" if low <= 0 <= high else ""
        remarks.append(
            f"MBR changes the WER by {change['wer']:+.2f} points; the 95% interval is {low:+.2f} to "
            f"{high:+.2f}{verdict}."
        )
    if results["systems"].get("adapted", {}).get("oracle"):
        remarks.append(f"The adapted system is not a fair result. {ORACLE}")
    remarks += [f"Skipped utterances ({reason}): {count}." for reason, count in results["skipped"].items()]
    return remarks


def format_summary(results: Results) -> str:
    """Return the table of systems and what must be said with it."""
    rows = _system_rows(results)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    return "\n".join([*lines, "", *_remarks(results)])


def _table(rows: Iterable[Sequence[Any]]) -> str:
    def row(cells: Sequence[Any], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    head, *body = rows
    return f"<table>{row(head, 'th')}{''.join(row(cells, 'td') for cells in body)}</table>"


def _section(title: str, caption: str, content: str) -> str:
    return f"<section><h2>{escape(title)}</h2><p>{escape(caption)}</p>{content}</section>"


def _risk(results: Results) -> str:
    if not results["risk"]:
        return _section("Risk", "There was no MBR training.", "")
    caption = "The training criterion per frame. Iteration 0 is the ML model."
    return _section("Risk", caption, iteration_chart({"risk": results["risk"]}, "Risk by iteration"))


def _held_out(results: Results) -> str:
    held = results.get("held_out")
    if not held:
        return _section("Held-out WER", "Nothing was held out of training.", "")
    if len(held["wer"]) == 1:
        caption = f"{held['wer'][0]:.2f}% of {held['words']} words, for ML. MBR was not tried on them."
        return _section("Held-out WER", caption, "")
    caption = (
        f"Per cent of {held['words']} words that a trial system was not trained on, by rescoring lattices. "
        "The dashed line is the iteration in use."
    )
    chart = iteration_chart({"WER": held["wer"]}, "Held-out WER by iteration", results["iterations"])
    rows = [[kind, *held[kind]] for kind in ("substitutions", "deletions", "insertions")]
    return _section("Held-out WER", caption, chart + _table([["iteration", *range(len(held["wer"]))], *rows]))


def _speakers(results: Results) -> str:
    names = list(results["systems"])
    rows = [
        [speaker, own["words"], *(f"{own[name]:.2f}" for name in names)]
        for speaker, own in results["speakers"].items()
    ]
    return _section("Errors by speaker", "WER in per cent.", _table([["speaker", "words", *names], *rows]))


def _adaptation(results: Results) -> str:
    if not (lines := results.get("adaptation")):
        return ""
    return _section(
        "Adaptation", "What each speaker got.", _table([["speaker", "transform"], *lines.items()])
    )


def _confusions(results: Results) -> str:
    name = list(results["systems"])[-1]
    rows = [
        [said or "(inserted)", got or "(deleted)", count] for said, got, count in results["confusions"][name]
    ]
    table = _table([["said", "recognised", "times"], *rows]) if rows else "There were no errors."
    return _section("Commonest confusions", f"Of the {name} system.", table)


def _time(results: Results) -> str:
    wall, cpu = results["seconds"], results["cpu_seconds"]
    caption = f"{sum(wall.values()):.0f} s in all, and {sum(cpu.values()):.0f} s of CPU time."
    return _section("Time by stage", caption, bar_chart(wall, "Time by stage", "s"))


def format_report(results: Results, title: str) -> str:
    """Return the page. Every word, id and path in it is escaped."""
    remarks = "".join(f"<p>{escape(remark)}</p>" for remark in _remarks(results))
    parts = _risk, _held_out, _speakers, _confusions, _adaptation, _time
    sections = "\n".join(part(results) for part in parts)
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{escape(title)}</title><link rel="icon" href="data:,"><style>{STYLE}</style></head>
<body><header><h1>{escape(title)}</h1>{_table(_system_rows(results))}{remarks}</header>
<main>{sections}</main></body></html>
"""
