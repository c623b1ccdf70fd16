"""What an experiment finds, and the page that shows it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from paper.curves import CLEAR, ROUND_OFF

_INTRODUCTION = f"""# The paper's experiments

`python scripts/reproduce_paper.py` writes this page, with `fit="graded"` and no tuning. It repeats
the experiments of Y. van Halder, B. Sanderse and B. Koren, *PDE/PDF-informed adaptive sampling for
efficient non-intrusive surrogate modelling*, with the [departures](method.md) that keep the method
stable. [benchmarks.md](benchmarks.md) gives the machine and the time.

Errors are absolute, as in the paper. Unless a section says otherwise, a curve is the median of the
seeds, in a band from the best to the worst. A *ratio* of two curves is their geometric mean ratio
while both are above {ROUND_OFF:g}, and it must pass {CLEAR:g} or its inverse to count as a
difference. Convergence counts as *exponential* if the last doubling of the solves gains over a
digit, and a fifth more digits than the doubling before.
"""


@dataclass(frozen=True)
class Claim:
    """A claim of the paper, what was measured, and for each case whether it held."""

    text: str
    measured: str
    cases: Sequence[bool]

    @property
    def verdict(self) -> str:
        return "holds" if all(self.cases) else "in part" if any(self.cases) else "does not hold"


def faster_statistics(text: str, ratios: dict[str, float]) -> Claim:
    """Judge whether R_rho beats R in mean and variance, given the ratios of their errors."""
    return Claim(
        text,
        f"ratios {ratios['mean']:.2g}, {ratios['variance']:.2g}",
        [ratios[key] < 1 / CLEAR for key in ("mean", "variance")],
    )


@dataclass(frozen=True)
class Finding:
    title: str
    method: str
    figure: Figure
    claims: list[Claim]


def write_page(folder: Path, findings: dict[str, Finding], is_quick: bool) -> Path:
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    rows = ["| | the paper's claim | measured | verdict |", "| --- | --- | --- | --- |"]
    sections = []
    for number, (name, finding) in enumerate(findings.items(), 1):
        rows += [f"| {number} | {c.text} | {c.measured} | {c.verdict} |" for c in finding.claims]
        picture = f"figures/paper-{name.replace('_', '-')}.png"
        finding.figure.savefig(folder / picture, dpi=85)
        sections.append(
            f"## {number}. {finding.title}\n\n{finding.method}\n\n![{finding.title}]({picture})\n"
        )
    warning = ["**Made with `--quick`: these figures mean nothing.**\n"] * is_quick
    path = folder / "paper.md"
    text = "\n".join([_INTRODUCTION, *warning, "\n".join(rows) + "\n", *sections])
    path.write_text(text, encoding="utf-8")
    return path
