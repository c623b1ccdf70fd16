"""The frame of the page, its tables and its figures."""

import base64
import io
from collections.abc import Sequence
from html import escape

from matplotlib.figure import Figure

from nippas_torch._base import markup

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128 }
body { max-width: 90rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin: 2rem 0 .5rem; font-size: 1.2rem; break-after: avoid } p, ul { max-width: 55rem }
.findings { max-width: 55rem; padding: .2rem 1rem; border-left: 4px solid #2563a8 }
.findings { background: #f1f5fa } .findings ul { padding-left: 1rem } li { margin: .3rem 0 }
.figures { display: flex; flex-wrap: wrap; column-gap: 2rem } img { max-width: 100% }
figure { margin: 1.2rem 0; max-width: 100%; break-inside: avoid }
figcaption { font-size: .9rem; max-width: 55rem }
.rows { overflow-x: auto; margin-bottom: 1rem }
table { border-collapse: collapse; white-space: nowrap; font-size: .9rem }
tr { break-inside: avoid }
td, th { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #d8dce2 }
td { font-variant-numeric: tabular-nums } td:first-child, th:first-child { text-align: left }
@media print {
  body { font-size: 10pt; margin: 0 } .figures { display: block } figcaption { font-size: 9pt }
  .rows { overflow: visible } table { font-size: 7.5pt } th, td:first-child { white-space: normal }
  td, th { padding: .15rem .35rem; overflow-wrap: normal } figure { zoom: .8 }
}
"""


def page(title: str, body: Sequence[str]) -> str:
    head = (
        '<meta charset="utf-8"><meta name="viewport" '
        f'content="width=device-width"><title>{escape(title)}</title><style>{_STYLE}</style>'
    )
    content = "\n".join(body)
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{content}\n</body></html>'


def table(rows: list[list[str]]) -> str:
    return f'<div class="rows">{markup.table(rows)}</div>'


def images(figures: Sequence[tuple[str, Figure]]) -> str:
    """The first sentence of each caption is its heading."""
    return '<div class="figures">' + "\n".join(_figure(*one) for one in figures) + "</div>"


def _figure(caption: str, figure: Figure) -> str:
    buffer = io.BytesIO()
    engine = figure.get_layout_engine()
    if engine is not None:
        # Otherwise the figure is drawn twice: for its layout, and for the file.
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    figure.set_layout_engine(engine)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    heading, stop, rest = map(escape, caption.partition(". "))
    width = f"{84 * figure.get_figwidth():.0f}"
    return (
        f'<figure style="width: {width}px"><img alt="{heading}" width="{width}" src="{source}">'
        f"<figcaption><strong>{heading}{stop}</strong>{rest}</figcaption></figure>"
    )
