"""One self-contained page: the findings, their figures, and then what an analyst needs."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

from nippas_torch._base import markup
from nippas_torch._base.advice import FINER, OTHER_OUTPUTS, for_a_study_file
from nippas_torch._base.digits import percent
from nippas_torch._base.errors import NippasWarning
from nippas_torch._base.parts import rebuilt
from nippas_torch._base.secrets import without_folders
from nippas_torch._base.tensors import CPU
from nippas_torch._base.user_files import write_for_user
from nippas_torch._base.version import VERSION
from nippas_torch._calibration.sensors import SensorChoice
from nippas_torch._report import findings, html
from nippas_torch._report.answers import answer_figures
from nippas_torch._report.axis_titles import dress
from nippas_torch._report.field_figures import DrawnField, drawn_field
from nippas_torch._report.figures import Views, convergence
from nippas_torch._report.labels import Labels
from nippas_torch._report.record import DEFAULT_TITLE, Filed
from nippas_torch._solver.axis import Axis
from nippas_torch._solver.records import Failure
from nippas_torch._statistics.limits import by_peak
from nippas_torch._statistics.table import statistics_table
from nippas_torch._surrogate.accuracy import accuracies
from nippas_torch._surrogate.peaks import chances, peaks_of
from nippas_torch._surrogate.result import Result

_MOST_OWN_FIGURES = 12
_MOST_ROWS = 100
_BAND = "Mean and band of the output. The band holds nine in ten cases at each place."
_CONVERGENCE = (
    "Convergence. A dot is the error with which a solve was predicted before it was made, and the "
    "line is the estimate that guided the run."
)
_LOCATIONS = "Sample locations. The inputs at which the solver was run."


@dataclass
class Report:
    filed: Filed
    result: Result
    points: Tensor
    outputs: Tensor
    failures: list[Failure]
    axis: Axis | None
    labels: Labels
    #: By the outputs' names.
    limits: Mapping[str, float]
    #: The file for ParaView, if one was written.
    fields_file: str | None
    sensors: SensorChoice | None

    def __post_init__(self) -> None:
        surrogate = self.result.surrogate
        self._surrogate = surrogate if surrogate._is_exact_on_the_host else rebuilt(surrogate, CPU)
        self.result = replace(self.result, surrogate=self._surrogate)
        self._peaks = peaks_of(self._surrogate)
        self._peak_limits = by_peak(self.limits, self._peaks)
        #: What the figures leave out.
        self._omissions: list[str] = []

    @cached_property
    def _views(self) -> Views:
        return Views(self._peaks, self.axis)

    @cached_property
    def _fields(self) -> dict[str, DrawnField]:
        fields = [*self._surrogate._fields.items()]
        if len(fields) > _MOST_OWN_FIGURES:
            self._omissions.append(f"only the first {_MOST_OWN_FIGURES} fields are drawn")
        return {
            name: drawn_field(name, field, self.limits.get(name), self.labels)
            for name, field in fields[:_MOST_OWN_FIGURES]
        }

    def write(self, path: Path, title: str, extra: Sequence[tuple[str, Figure]]) -> None:
        title = self.filed.about.get("title", title) if title == DEFAULT_TITLE else title
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", NippasWarning)
            body = [
                markup.element("h1", title),
                markup.element(
                    "p", f"{date.today()}; nippas-torch {VERSION}; seed {self.filed.seed}"
                ),
                *self._findings(),
                *self._answer(),
                *self._statistics(),
                *self._sensors(),
                *self._accuracy(extra),
                *self._study(),
            ]
            step = self.result._next_step()
        cautions = {str(one.message) for one in caught if issubclass(one.category, NippasWarning)}
        body += [*self._advice(step, cautions), *self._solves()]
        write_for_user(path, html.page(title, body).encode())

    def _images(self, figures: Sequence[tuple[str, Figure]]) -> str:
        for _, figure in figures:
            dress(figure, self.labels)
        return html.images(figures)

    def _findings(self) -> list[str]:
        result = self.result
        if answer := result._answer:
            sentences = findings.of_answer(answer, self.labels)
            verdict = findings.verdict_of(answer, self.labels)
        else:
            places = {f"peak of {name}": one.place for name, one in self._fields.items()}
            sentences = findings.of_outputs(self._views, self.labels, places)
            sentences[:0] = findings.of_limits(chances(self._surrogate, self.limits), self.labels)
            verdict = f"{result._trust()}."
        sentences += [self.sensors._verdict()] if self.sensors else []
        basis = f"All this rests on {result.solves - result.failed_solves} solves."
        trust = markup.element("p", f"{verdict} {basis}")
        return [
            "<h2>Findings</h2>",
            f'<div class="findings">{markup.bullets(sentences)}{trust}</div>',
        ]

    def _answer(self) -> list[str]:
        answer = self.result._answer
        if answer is None:
            return ["<h2>Results</h2>"]
        whole = (
            "prior"
            if self.result.posterior
            else "whole space, with the chosen inputs spread over it"
        )
        return [
            "<h2>Results</h2>",
            *(
                html.table(self.labels.with_units(table, is_by_column=bool(self.result.front)))
                for table in answer._tables()
            ),
            self._notes(answer.notes),
            self._images(answer_figures(answer, self._views.is_field, self.axis)),
            markup.element("h2", f"The outputs over the {whole}"),
            markup.element("p", "The solves were not aimed at these figures."),
        ]

    def _statistics(self) -> list[str]:
        surrogate = self._surrogate
        views = self._views
        if surrogate.layout.is_resampled:
            table = statistics_table(surrogate)
        else:
            table = statistics_table(self._peaks, names=views.entry_names)
        figures = [(one.caption, one.figure) for one in self._fields.values()]
        own, undrawn = surrogate.layout.figures(
            surrogate._selected, self.outputs.cpu(), _MOST_OWN_FIGURES
        )
        figures += own
        figures += [(_BAND, views.band())] if views.is_field else []
        figures.append(views.distribution(self._peak_limits))
        figures += [views.sensitivity(views.shares)] if views.shares else []
        figures.append(views.response())
        if views.left_out:
            count = len(views.entry_names)
            self._omissions.append(
                f"the figures show the first {count - views.left_out} of {count} outputs; "
                f"{OTHER_OUTPUTS}"
            )
        if undrawn:
            total = _MOST_OWN_FIGURES + undrawn
            self._omissions.append(
                f"only the first {_MOST_OWN_FIGURES} of {total} curves are drawn"
            )
        legend = (
            "The table gives the mean, the standard deviation (std), and the values below which "
            "5%, 50% and 95% of the cases lie. After ± stands how far each may be off."
        )
        if self.fields_file:
            legend += f" The file {self.fields_file} holds the fields' statistics, for ParaView."
        return [
            markup.element("p", legend),
            html.table(self.labels.with_units(table)),
            self._images(figures),
        ]

    def _sensors(self) -> list[str]:
        if self.sensors is None:
            return []
        words = "The table gives what the chosen sensors are likely to leave of each deviation."
        tables = (html.table(self.labels.with_units(one)) for one in self.sensors._tables())
        return ["<h2>Sensors</h2>", markup.element("p", words), *tables]

    def _accuracy(self, extra: Sequence[tuple[str, Figure]]) -> list[str]:
        rows = [
            [one.name, percent(one.error), percent(one.over_spread), one.verdict]
            for one in accuracies(self._surrogate)[:_MOST_ROWS]
        ]
        header = ["output", "error, of its size", "error, of its std", "verdict"]
        points = self.points.cpu()
        failed = points.new_tensor([one.point.tolist() for one in self.failures])
        locations = self._views.locations(points, failed.reshape(-1, points.shape[1]))
        figures = [(_CONVERGENCE, convergence(self.result.history)), (_LOCATIONS, locations)]
        words = (
            "The figures come from a surrogate: a fast model that was fitted to the solves. Its "
            "mean error is estimated on solves that it had not seen."
        )
        return [
            "<h2>Accuracy</h2>",
            markup.element("p", words),
            html.table([header, *rows]),
            self._images(figures),
            html.images(extra),
        ]

    def _study(self) -> list[str]:
        inputs = self.filed.inputs(self._surrogate.domain, self.labels)
        return ["<h2>What was studied</h2>", html.table(inputs), markup.bullets(self.filed.facts())]

    def _notes(self, notes: Sequence[str]) -> str:
        texts = (without_folders(f"Note: {note}.", [self.filed.place]) for note in notes)
        return markup.bullets(map(for_a_study_file, texts) if self.filed.has_study_file else texts)

    def _advice(self, step: str, cautions: set[str]) -> list[str]:
        result = self.result
        answer = result._answer
        notes = result.notes[len(answer.notes) if answer else 0 :]
        notes = [note for note in notes if note not in result._fit_notes]
        # The table of verdicts says which outputs are rough, where a warning does not.
        notes += sorted(caution for caution in cautions if FINER not in caution)
        stopped = result.summary().splitlines()[0]
        # A run that has used up its solves says how to go on.
        if not answer and not ("max_solves" in stopped and step.endswith("max_solves")):
            notes.insert(0, step)
        return [
            "<h2>For the analyst</h2>",
            markup.element("p", stopped),
            self._notes(notes + self._omissions),
        ]

    def _solves(self) -> list[str]:
        domain = self._surrogate.domain
        body = []
        if self.failures:
            rows = [
                [self.filed.shown(one.cause), *domain.notation.cells(one.point.tolist(), ".6g")]
                for one in self.failures[:_MOST_ROWS]
            ]
            header = ["cause", *map(self.labels.title, domain.names)]
            body = ["<h2>Failed solves</h2>", html.table([header, *rows])]
        solves, left_out = self.filed.table(domain, self.labels)
        return [*body, "<h2>Solves</h2>", markup.element("p", left_out), html.table(solves)]
