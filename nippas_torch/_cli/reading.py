"""The commands that only read: predict, stats, calibrate and zoo."""

import json
import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._calibration.conditions import Conditions
from nippas_torch._cli.goals import answer_as_json, typed_calibration, write_samples
from nippas_torch._cli.output import emit, print_table
from nippas_torch._cli.values import typed_point
from nippas_torch._spaces.notation import Notation
from nippas_torch._statistics.table import shown_statistics, statistics_table
from nippas_torch._study.study import load, stored_result
from nippas_torch._surrogate.field_files import write_prediction
from nippas_torch._surrogate.peaks import Chance, chances_of
from nippas_torch._surrogate.surrogate import Surrogate
from nippas_torch._tables.tables import read_table


def _bands(options: Namespace, inputs: int) -> str | None:
    """Return the table of a calibrated study's predictions, if only conditions are given."""
    source = options.source.expanduser()
    if not source.is_dir() or any(len(texts) >= inputs for texts in options.at):
        return None
    posterior = stored_result(source).posterior
    if posterior is None or not posterior._found.at:
        return None
    whole = posterior._surrogate.domain.notation
    notation = Notation(
        Conditions(posterior._surrogate.domain, [*posterior._found.at]).names,
        [*whole.discrete.values()],
    )
    rows = []
    for texts in options.at:
        point = typed_point(texts, notation)
        band = posterior.predict(notation.by_name(point))
        rows.append(
            [*point, *torch.stack([band.mean, band.lower, band.upper], 1).flatten().tolist()]
        )
    titles = [f"{name}{end}" for name in band.names for end in ("", " 5%", " 95%")]
    return notation.csv(band.mean.new_tensor(rows), titles)


def predict(options: Namespace) -> None:
    surrogate = load(options.source)
    names = surrogate.input_names
    notation = surrogate.domain.notation
    if (options.table is None) == (not options.at):
        raise InputError("give either a table of points or --at name=value ...")
    if options.table is None and (bands := _bands(options, len(names))):
        emit(bands, options.output)
        return
    if options.table is None:
        points = surrogate.offset.new_tensor([typed_point(texts, notation) for texts in options.at])
    else:
        table = read_table(
            options.table, encoding=options.encoding, decimal=options.decimal, wanted=names
        )
        points = table.points(names, notation.labels)
    if options.output is not None and Path(options.output).suffix.lower() == ".vtu":
        if len(points) != 1:
            raise InputError(
                f"a .vtu file holds the fields at one point, and {len(points)} are given"
            )
        write_prediction(surrogate._fields, Path(options.output), points[0])
        return
    values = surrogate(points)
    outputs = surrogate.output_names
    if values.is_complex():
        outputs = [f"{name} {part}" for name in outputs for part in ("real", "imaginary")]
        values = torch.view_as_real(values).flatten(1)
    header = outputs
    columns = [points, values]
    if options.errors:
        header += [f"{name} error" for name in surrogate.output_names]
        columns.append(surrogate.error_indicator(points))
    emit(notation.csv(torch.cat(columns, 1), header), options.output)


def stats(options: Namespace) -> None:
    source = options.source.expanduser()
    result = stored_result(source) if source.is_dir() else None
    surrogate, answer = (result.surrogate, result._answer) if result else (load(source), None)
    write_samples(result.posterior if result else None, options)
    if options.json:
        figures = _all_statistics(surrogate, options) | answer_as_json(answer)
        print(json.dumps(figures, indent=2, default=_real_pair))
        return
    if answer:
        print(answer.summary())
        print("\nThe outputs, over the study's whole space:")
    print(f"{surrogate.solves} solves; estimated relative error {surrogate.error_estimate:.1e}")
    shown = shown_statistics(surrogate)
    # A curve has one probability, and a row for its end.
    tabled = surrogate if surrogate.layout.is_resampled else shown
    print_table(statistics_table(tabled, options.quantiles))
    for limit in options.exceed:
        print_chances(chances_of(tabled, [limit] * len(tabled.peak.output_names)))
    if surrogate.domain.independent:
        indices = shown.sobol()
        shares = {"Sobol first": indices.first, "Sobol total": indices.total}
    else:
        shares = {"Shapley effect": shown.shapley()}
    rows = [
        [name, output, *(f"{share[i, j]:.4f}" for share in shares.values())]
        for j, output in enumerate(shown.output_names)
        for i, name in enumerate(shown.sensitivity_names)
    ]
    print_table([["input", "output", *shares], *rows])


def calibrate(options: Namespace) -> None:
    surrogate = load(options.source)
    posterior = surrogate.calibrate(**typed_calibration(options, surrogate.domain.notation))
    write_samples(posterior, options)
    if options.json:
        print(json.dumps(answer_as_json(posterior)["posterior"], indent=2))
    else:
        print(posterior.summary())


def print_chances(found: Sequence[Chance]) -> None:
    for name, limit, probability, lower, upper in found:
        print(f"P({name!r} > {limit:g}) = {probability:.4g}, between {lower:.4g} and {upper:.4g}")


def _real_pair(number: complex) -> list[float]:
    return [number.real, number.imag]


def _all_statistics(surrogate: Surrogate, options: Namespace) -> dict[str, Any]:
    inputs = surrogate.input_names
    is_known = math.isfinite(surrogate.error_estimate)
    indices = surrogate.sobol() if surrogate.domain.independent else None

    def lists(answer: Any) -> dict[str, Any]:
        return {name: value.tolist() for name, value in vars(answer).items()}

    def by_input(shares: Tensor) -> dict[str, Any]:
        return dict(zip(surrogate.sensitivity_names, shares.tolist(), strict=True))

    quantiles = surrogate.quantile(options.quantiles).tolist()
    return {
        "inputs": inputs,
        "outputs": surrogate.output_names,
        "solves": surrogate.solves,
        "error_estimate": surrogate.error_estimate if is_known else None,
        **{
            name: getattr(surrogate, name)().tolist()
            for name in ("mean", "variance", "std", "integration_error")
        },
        "quantiles": dict(zip(map(str, options.quantiles), quantiles, strict=True)),
        "uncertainty": lists(surrogate.uncertainty(options.quantiles)) if is_known else None,
        "exceedance": {str(limit): lists(surrogate.exceedance(limit)) for limit in options.exceed},
        "sobol": indices and {"first": by_input(indices.first), "total": by_input(indices.total)},
        "shapley": None if indices else by_input(surrogate.shapley()),
    }


def zoo(options: Namespace) -> None:
    from nippas_torch.trainers import Zoo, shipped_zoo

    if options.directory is not None and not options.directory.is_dir():
        raise InputError(f"{options.directory} is not a directory")
    entries = (shipped_zoo() if options.directory is None else Zoo(options.directory)).entries()
    if options.network is not None:
        entries = [entry for entry in entries if entry.name.startswith(options.network)]
        if len(entries) != 1:
            raise InputError(
                f"{len(entries)} networks have a name that starts with {options.network!r}"
            )
    if options.json or options.network is not None:
        described = [entry._as_json() for entry in entries]
        print(json.dumps(described if options.network is None else described[0], indent=2))
        return
    rows = [
        [
            entry.name,
            entry.problem,
            ", ".join(f"{value:.5g}" for value in entry.point),
            f"{entry.loss:.2e}",
            f"{entry.seconds:.1f}",
            (entry.parent or "-") + " (child)" * entry.is_child,
        ]
        for entry in entries
    ]
    print_table([["network", "problem", "inputs", "loss", "seconds", "parent"], *rows])


def export(options: Namespace) -> None:
    path = options.output or Path("surrogate.onnx")
    error = load(options.source).to_onnx(path)
    print(f"Wrote {path}. In ONNX Runtime it differs from the surrogate by {error:.0e}.")
