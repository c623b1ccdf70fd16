"""Writes a surrogate as an ONNX file, which runs without Python."""

import importlib.util
import json
import math
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import AccuracyWarning, InputError, warn
from nippas_torch._base.parts import replaced
from nippas_torch._base.user_files import write_for_user
from nippas_torch._polynomials.approximate import approximate
from nippas_torch._polynomials.expansion import Response, affordable

_PACKAGES = ("onnx", "onnxscript", "onnxruntime")
_TEST_POINTS = 256
# A file that differs by more than this is not the surrogate to round-off.
_ROUND_OFF = 1e-7


class _Named(torch.nn.Module):
    """Takes each input by itself, (B,) or a field's (B, m), and returns each output by itself."""

    def __init__(self, surrogate: Any) -> None:
        super().__init__()
        self.surrogate = surrogate
        layout = surrogate.layout
        fields = getattr(surrogate, "field_names", [])
        self.fields = torch.nn.ModuleList(surrogate._fields[name] for name in fields)
        #: The real entries of each output.
        self._columns: dict[str, Any] = {}
        whole = {"u": range(layout.count)}
        spans = {
            name: range(one.start, one.stop)
            for name, one in zip(layout.names, layout.spans, strict=True)
        }
        for name, span in (spans if layout.has_names or len(spans) == 1 else whole).items():
            columns = torch.tensor(layout.columns([*span]), device="cpu").view(-1, len(span))
            ends = (" real", " imaginary") if len(columns) == 2 else ("",)
            for end, own in zip(ends, columns, strict=True):
                self._columns[name + end] = own.tolist() if len(own) > 1 else int(own)
        self.output_names = [*self._columns, *fields]

    def forward(self, inputs: list[Tensor]) -> list[Tensor]:
        surrogate = self.surrogate
        z = torch.cat([one if one.ndim == 2 else one[:, None] for one in inputs], 1)
        with surrogate._evaluating(z):
            values = surrogate._lifted(surrogate.response(surrogate.domain.chart(z), z))
        return [
            *(values[:, own] for own in self._columns.values()),
            *(one(z) for one in self.fields),
        ]


def _inputs(surrogate: Any, count: int) -> dict[str, Tensor]:
    domain = surrogate.domain
    z = domain.chart.inverse(domain.spread_evenly(count, 1))
    groups = domain.notation.groups.items()
    return {
        name: z[:, own if name in domain.notation.fields else own[0]].clone()
        for name, own in groups
    }


def _approximated(surrogate: Any) -> Any:
    """Return the surrogate with a polynomial in place of its response."""
    domain = surrogate.domain
    tolerance = max(min(surrogate.error_estimate, 1e-3) / 10, 1e-10)
    polynomial = approximate(
        lambda x: surrogate.response(x, domain.chart.inverse(x)),
        domain.law,
        tolerance,
        affordable(surrogate.response.work, 10, 500, 8000),
    )
    return replaced(surrogate, response=polynomial, indicator=None)


def write_onnx(surrogate: Any, path: Path) -> float:
    if not all(map(importlib.util.find_spec, _PACKAGES)):
        raise InputError('ONNX needs its own packages: pip install ".[onnx]"')
    import onnxruntime

    exact = _Named(surrogate).eval()
    inputs = _inputs(surrogate, _TEST_POINTS)
    for name in inputs.keys() & exact.output_names:
        raise InputError(f"ONNX needs distinct names, and {name!r} is an input and an output")
    responses = (one for one in surrogate.response.modules() if isinstance(one, Response))
    is_plain = all(one.has_plain_form for one in responses)
    batch = torch.export.Dim("batch")
    # The exporter warns of its own deprecations.
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            exact if is_plain else _Named(_approximated(surrogate)).eval(),
            ([one[:3].clone() for one in inputs.values()],),
            input_names=[*inputs],
            output_names=exact.output_names,
            dynamic_shapes=([{0: batch}] * len(inputs),),
            verbose=False,
            # The runtime simplifies the graph itself, and far faster.
            optimize=False,
        )
        expected = exact([*inputs.values()])
    assert program is not None
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    runtime = onnxruntime.InferenceSession(program.model_proto.SerializeToString(), options)
    found = runtime.run(None, {name: one.numpy() for name, one in inputs.items()})
    error = max(
        float((torch.from_numpy(one) - own).abs().mean() / own.abs().mean().clamp_min(1e-300))
        for one, own in zip(found, expected, strict=True)
    )
    if not error <= _ROUND_OFF:
        warn(
            AccuracyWarning(
                f"ONNX cannot express all of this surrogate, so the file holds an approximation "
                f"that differs from it by {error:.1e}. The surrogate's own error is "
                f"{surrogate.error_estimate:.1e}"
            )
        )
    domain = surrogate.domain
    steps = {
        surrogate.layout.names[n]: one.steps.tolist() for n, one in surrogate.layout.curves.items()
    }
    program.model.metadata_props.update(
        error_estimate=repr(math.hypot(surrogate.error_estimate, error)),
        export_error=repr(error),
        bounds=json.dumps(
            dict(zip(domain.names, map(str, domain.chart.bounds.T.tolist()), strict=True))
        ),
        labels=json.dumps(domain.notation.labels),
        steps=json.dumps(steps),
    )
    # The exporter notes where each operation was written, with the folders of this machine.
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()
    write_for_user(path, program.model_proto.SerializeToString())
    return error
