"""Every kind of surrogate is an ordinary module, alone and inside a user's own.

The stored surrogates of the newest format hold every kind of part, or another test fails.
"""

import copy
import json
import warnings

import pytest
import torch
from support import ROOT, python

import nippas_torch as nt
from nippas_torch._base.tensors import as_real
from nippas_torch._cli.main import main
from nippas_torch._surrogate.module import Module

FOLDER = max((ROOT / "tests/fixtures").glob("format-*")) / "surrogates"
#: A name after a colon is that of an output.
KINDS = [*sorted(path.stem for path in FOLDER.glob("*.safetensors")), "fields:pressure"]
#: ONNX has no eigenvalues, and a nonlinear system in time would be a graph of millions of nodes.
APPROXIMATED = {"hertz", "nonlinear-in-time"}
each_kind = pytest.mark.parametrize("kind", KINDS)


class Holder(torch.nn.Module):
    def __init__(self, surrogate):
        super().__init__()
        self.surrogate = surrogate
        self.gain = torch.nn.Parameter(torch.tensor(2.0, dtype=torch.float64))

    def forward(self, z):
        return self.gain * as_real(self.surrogate(z))


def loaded(kind):
    name, _, output = kind.partition(":")
    surrogate = nt.load(FOLDER / f"{name}.safetensors")
    z = surrogate.domain.chart.inverse(surrogate.domain.spread_evenly(7, 3))
    surrogate = surrogate[output] if output else surrogate
    with warnings.catch_warnings(action="ignore", category=nt.AccuracyWarning):
        return surrogate, z, Holder(surrogate)(z).detach()


def assert_close(found, expected, share=1e-9):
    slack = share * float(expected.abs().max())
    torch.testing.assert_close(found.double(), expected, rtol=0, atol=slack)


def warned(work):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return work(), {type(one.message) for one in caught}


def test_no_class_of_surrogate_is_left_out():
    assert {type(loaded(kind)[0]) for kind in KINDS[-2:]} == set(Module.__subclasses__())


@each_kind
def test_single_precision_and_autocast_change_only_the_dtype(kind):
    surrogate, z, expected = loaded(kind)
    model = Holder(surrogate)
    before = warned(lambda: model(z))[1]
    model.float()
    with torch.autocast("cpu", torch.bfloat16):
        found, after = warned(lambda: model(z.float()))
    assert found.dtype == torch.float32
    assert_close(found, expected, 1e-4)
    assert after == before
    assert warned(lambda: model.double()(z))[0].equal(expected)


@each_kind
@pytest.mark.filterwarnings("ignore::nippas_torch.AccuracyWarning")
def test_a_state_dict_brings_the_whole_surrogate(kind):
    surrogate, z, expected = loaded(kind)
    if isinstance(surrogate, nt.FieldSurrogate):
        other = nt.load(FOLDER.parent / "fields")["sag"]
    else:
        other = loaded("copula" if kind == "product" else "product")[0]
    model = Holder(other)
    model.load_state_dict(Holder(surrogate).state_dict())
    assert model(z).equal(expected)
    for name in "error_estimate", "solves":
        assert getattr(model.surrogate, name, None) == getattr(surrogate, name, None)
    other.load_state_dict(surrogate.state_dict())
    assert Holder(copy.deepcopy(other))(z).equal(expected)


@each_kind
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_transforms_compiling_and_export(kind):
    surrogate, z, expected = loaded(kind)
    model = Holder(surrogate).requires_grad_(False)
    assert_close(torch.func.vmap(model)(z), expected, 1e-7)
    slopes = torch.autograd.functional.jacobian(lambda one: model(one).sum(), z[0])
    torch.testing.assert_close(
        torch.func.jacrev(lambda one: model(one).sum())(z[0]), slopes, rtol=1e-5, atol=1e-7
    )
    batch = {0: torch.export.Dim("batch")}
    program = torch.export.export(model, (z[:3].clone(),), dynamic_shapes=(batch,))
    assert_close(program.module()(z), expected, 1e-7)
    torch.compiler.reset()
    assert_close(torch.compile(model, backend="eager")(z), expected, 1e-7)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if ":" not in kind])
@pytest.mark.slow
def test_onnx_runtime_gives_the_same_values(kind, tmp_path):
    import onnxruntime

    surrogate, z, expected = loaded(kind)
    error, said = warned(lambda: surrogate.to_onnx(tmp_path / "s.onnx"))
    assert (nt.AccuracyWarning in said) == (error > 1e-7)
    assert error < (max(surrogate.error_estimate, 1e-5) if kind in APPROXIMATED else 1e-7)
    assert str(ROOT).encode() not in (tmp_path / "s.onnx").read_bytes()
    runtime = onnxruntime.InferenceSession(tmp_path / "s.onnx")
    groups = surrogate.domain.notation.groups
    assert [one.name for one in runtime.get_inputs()] == [*groups]
    found = runtime.run(None, {name: z[:, own].squeeze(1).numpy() for name, own in groups.items()})
    values = torch.cat([torch.from_numpy(one).reshape(len(z), -1) for one in found], 1)
    assert_close(2 * values[:, : expected.shape[1]], expected, max(30 * error, 1e-7))


@pytest.mark.slow
def test_the_command_exports_labels_and_names(tmp_path, capsys):
    import onnxruntime

    assert main(["export", str(FOLDER / "mixed.safetensors"), "-o", str(tmp_path / "s.onnx")]) == 0
    assert "differs from the surrogate by" in capsys.readouterr().out
    notes = onnxruntime.InferenceSession(tmp_path / "s.onnx").get_modelmeta().custom_metadata_map
    assert json.loads(notes["labels"]) == {"kind": ["oak", "ash", "elm"]}


READER = """
import sys, torch, nippas_torch
for surrogate, z, expected in torch.load("alone.pt", weights_only=True):
    torch.testing.assert_close(surrogate(z), expected)
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nippas_torch.AccuracyWarning")
def test_each_kind_loads_in_a_new_process(tmp_path):
    cases = [(surrogate, z, surrogate(z)) for surrogate, z, _ in map(loaded, KINDS)]
    torch.save(cases, tmp_path / "alone.pt")
    torch.save([(torch.nn.Sequential(one), *rest) for one, *rest in cases], tmp_path / "held.pt")
    python("-W", "ignore", "-c", READER, cwd=tmp_path)
    unsafe = READER.replace(", nippas_torch", "").replace(
        'alone.pt", weights_only=True', 'held.pt", weights_only=False'
    )
    assert python("-W", "ignore", "-c", unsafe + "print('read')", cwd=tmp_path) == "read\n"
