"""One self-contained HTML page."""

import base64
import io
import warnings
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from html import escape
from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

from nippas_torch._base import markup
from nippas_torch._base.errors import NippasWarning
from nippas_torch._base.parts import rebuilt
from nippas_torch._base.secrets import without_folders
from nippas_torch._base.tensors import CPU
from nippas_torch._base.user_files import write_for_user
from nippas_torch._base.version import VERSION
from nippas_torch._report.answers import answer_figures
from nippas_torch._report.figures import Views, convergence
from nippas_torch._report.record import DEFAULT_TITLE, Filed
from nippas_torch._solver.axis import Axis
from nippas_torch._solver.records import Failure
from nippas_torch._statistics.table import statistics_table
from nippas_torch._surrogate.result import Result

_MOST_OWN_FIGURES = 12
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128 }
body { max-width: 90rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin: 2rem 0 .5rem; font-size: 1.2rem } p, ul { max-width: 55rem }
.verdict { padding: .6rem 1rem; border-left: 4px solid #2563a8; background: #f1f5fa }
.figures { display: flex; flex-wrap: wrap; column-gap: 2rem } img { max-width: 100% }
.rows { overflow-x: auto; margin-bottom: 1rem }
 table { border-collapse: collapse; white-space: nowrap }
td, th { padding: .25rem .9rem; text-align: right; border-bottom: 1px solid #d8dce2 }
td { font-variant-numeric: tabular-nums } td:first-child, th:first-child { text-align: left }
"""


def write_report(
    path: Path,
    title: str,
    filed: Filed,
    result: Result,
    points: Tensor,
    outputs: Tensor,
    failures: list[Failure],
    extra: Sequence[tuple[str, Figure]],
    axis: Axis | None,
) -> None:
    title = filed.about.get("title", title) if title == DEFAULT_TITLE else title
    result = replace(result, notes=[without_folders(one, [filed.place]) for one in result.notes])
    surrogate = rebuilt(result.surrogate, CPU)
    points = points.cpu()
    failed = points.new_tensor([failure.point.tolist() for failure in failures]).reshape(
        -1, points.shape[1]
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NippasWarning)
        layout = surrogate.layout
        views = Views(surrogate.peak, axis)
        figures, undrawn = layout.figures(surrogate._selected, outputs.cpu(), _MOST_OWN_FIGURES)
        figures += [("Mean and band of the output", views.band())] if views.is_field else []
        figures += [
            ("Distribution of the output", views.distribution()),
            ("Response", views.response()),
        ]
        if surrogate.domain.law.dimension > 1 and len(surrogate.sensitivity_names) > 1:
            figures.append(("Sensitivity", views.sensitivity()))
        figures += [
            ("Convergence", convergence(result.history)),
            ("Sample locations", views.locations(points, failed)),
        ]
        names = None if layout.is_resampled else views.entry_names
        statistics = statistics_table(surrogate, names=names)
        verdict = replace(result, surrogate=surrogate)._verdict()
        images = _images([*figures, *extra])
        answer = result._answer
        tables = answer._tables() if answer else [statistics]
        leading = _images(answer_figures(answer, views.is_field, axis)) if answer else ""
    cautions = markup.bullets(
        sorted({f"Warning: {w.message}." for w in caught if issubclass(w.category, NippasWarning)})
    )
    advice = result.notes[: result._advice_count]
    first = len(answer.notes) if answer else 0
    body = [
        markup.element("h1", title),
        markup.element("p", f"{date.today()}; nippas-torch {VERSION}; seed {filed.seed}"),
        *map(_table, tables),
        f'<p class="verdict">{escape(verdict)}</p>',
        markup.bullets(f"Note: {note}." for note in advice[:first]),
    ]
    if answer:
        whole = (
            "prior" if result.posterior else "whole space, with the chosen inputs spread over it"
        )
        body += [
            leading,
            markup.element("h2", f"The outputs over the {whole}"),
            markup.element(
                "p", "The solves were not aimed at these figures, so they may be rough."
            ),
            _table(statistics),
        ]
    notes = advice[first:]
    if views.left_out:
        count = len(views.entry_names)
        notes.append(
            f"the figures show the first {count - views.left_out} of {count} outputs; "
            "surrogate[name] gives the statistics of any other"
        )
    if undrawn:
        total = _MOST_OWN_FIGURES + undrawn
        notes.append(f"only the first {_MOST_OWN_FIGURES} of {total} curves are drawn")
    body += [cautions, markup.bullets(f"Note: {note}." for note in notes), images]
    if failures:
        rows = [
            [
                filed.shown(failure.cause),
                *surrogate.domain.notation.cells(failure.point.tolist(), ".6g"),
            ]
            for failure in failures[:100]
        ]
        body += ["<h2>Failed solves</h2>", _table([["cause", *surrogate.input_names], *rows])]
    solves, left_out = filed.table(surrogate.domain.notation)
    body += ["<h2>What was studied</h2>", _table(filed.inputs(surrogate.domain))]
    body += [
        markup.bullets(filed.facts()),
        "<h2>Solves</h2>",
        markup.element("p", left_out),
        _table(solves),
    ]
    details = result.summary().splitlines()
    details[2 : 2 + len(advice)] = []
    body.append("<h2>Details</h2>" + markup.bullets(details))
    head = (
        '<meta charset="utf-8"><meta name="viewport" '
        f'content="width=device-width"><title>{escape(title)}</title><style>{_STYLE}</style>'
    )
    content = "\n".join(body)
    page = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{content}\n</body></html>'
    write_for_user(path, page.encode())


def _table(rows: list[list[str]]) -> str:
    return f'<div class="rows">{markup.table(rows)}</div>'


def _images(figures: Sequence[tuple[str, Figure]]) -> str:
    sections = "\n".join(_section(figure, caption) for caption, figure in figures)
    return f'<div class="figures">{sections}</div>'


def _section(figure: Figure, caption: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    image = f'<img alt="{escape(caption)}" width="{84 * figure.get_figwidth():.0f}" src="{source}">'
    return f"<section>{markup.element('h2', caption)}{image}</section>"
