"""What a Lightning or PyTorch user does first with a network."""

import io
from dataclasses import replace

import lightning
import pytest
import torch
from lightning.pytorch import callbacks
from problems.networks import LM, SMALL, Fin
from support import python, tensor
from torch import nn

import nippas_torch as nt
from nippas_torch.models import Condition, PINNProblem
from nippas_torch.trainers import PINNModule, PINNSolver, Stage, TrainedNetwork
from nippas_torch.trainers._networks.derivatives import jets, with_lower_orders
from nippas_torch.trainers._networks.layers import plain_layers

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
Z, END = [1.5], [[1.0]]


class Cooling(PINNProblem):
    """Its field is far from order one, so it is trained in units of its own."""

    domain, fields, output_points = {"t": (0, 1)}, ("T",), END

    def space(self):
        return nt.Box({"k": (1, 2)})

    def terms(self, u):
        return [u["T", "t"], u["k"] * (u["T"] - 293)]

    def conditions(self, z):
        return [Condition({"t": 0.0}, lambda u: u["T"] - 400)]


def exact():
    return 293 + 107 * tensor(-1.5).exp().item()


def trainer(**options):
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    return lightning.Trainer(enable_checkpointing=False, accelerator="cpu", **quiet, **options)


@pytest.mark.parametrize("when", [{"every_n_train_steps": 1}, {"monitor": "held_out_loss"}])
def test_a_checkpoint_holds_the_network_that_was_trained(when, tmp_path):
    saver = callbacks.ModelCheckpoint(tmp_path / "checkpoints", **when)
    network = PINNSolver(Cooling(), tmp_path, recipe=SMALL, callbacks=[saver]).network(Z)
    state = torch.load(saver.best_model_path, weights_only=True)["state_dict"]
    network.module.widen(9, torch.Generator().manual_seed(0))
    network.module.load_state_dict({k.removeprefix("network."): v for k, v in state.items()})
    assert network(END)["T"].item() == pytest.approx(exact(), rel=1e-4)
    with pytest.raises(nt.InputError, match=r"problem=Cooling\("):
        PINNModule.load_from_checkpoint(saver.best_model_path)
    loaded = PINNModule.load_from_checkpoint(saver.best_model_path, problem=Cooling())
    assert replace(network, module=loaded.network)(END)["T"] == network(END)["T"]


@pytest.mark.parametrize("first", [Stage(LM, 20, 64), Stage("adam", 250, 64, learning_rate=1e-4)])
@pytest.mark.slow
def test_training_resumes_where_its_checkpoint_was_written(first, tmp_path):
    coarse = replace(SMALL, cold=(Stage(LM, 5, 64),), acceptable=1.0)
    network = PINNSolver(Cooling(), tmp_path, recipe=coarse).network(Z)
    stages, path = [first, Stage(LM, 20, 64)], tmp_path / "half.ckpt"
    (early := trainer(max_steps=1)).fit(PINNModule(Cooling(), Z, network.module.train(), stages))
    early.save_checkpoint(path)
    module = PINNModule.load_from_checkpoint(path, problem=Cooling())
    (late := trainer(max_epochs=2)).fit(module, ckpt_path=path)
    assert (module.steps, module.stop_reason, late.global_step) == (first.steps + 20, "steps", 4)
    found = TrainedNetwork(Cooling(), network.entry, module.network)(END)["T"].item()
    assert found == pytest.approx(exact(), rel=1e-5)


@pytest.mark.parametrize("at_the_end", [None, True, False])
def test_early_stopping_counts_rounds(at_the_end, tmp_path):
    stop = callbacks.EarlyStopping("held_out_loss", 1e9, 2, check_on_train_epoch_end=at_the_end)
    recipe = replace(SMALL, cold=(Stage(LM, 90, 64),))
    monitor = callbacks.LearningRateMonitor()
    solver = PINNSolver(Fin(), tmp_path, recipe=recipe, callbacks=[stop, monitor], logger=True)
    entry = solver.network([2.0, 0.5]).entry
    assert (entry.steps, entry.stop_reason) == (30, "stopped")


def test_a_trained_network_is_a_module(tmp_path):
    network = PINNSolver(Cooling(), tmp_path, recipe=SMALL).network(Z)
    torch.save(nn.ModuleList([network]), buffer := io.BytesIO())
    (single,) = torch.load(io.BytesIO(buffer.getvalue()), weights_only=False).float()
    assert single(tensor(END))["T"].dtype == torch.float32
    assert single(END)["T"].item() == pytest.approx(exact(), rel=1e-4)
    slope = torch.func.grad(lambda t: network(t)["T"])(tensor(END[0]))
    assert slope.item() == pytest.approx(-1.5 * (exact() - 293), rel=1e-2)


@pytest.mark.parametrize("activation", [nn.Tanh(), nn.SiLU(), nn.GELU(), nn.Softplus()])
def test_plain_layers_carry_the_derivatives_of_autograd(activation):
    network = nn.Sequential(
        nn.Linear(2, 4), activation, nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 2)
    )
    network, channels = network.double(), with_lower_orders([(0, 0, 1)])
    points = torch.rand(5, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    inputs, expected = (
        jets(torch.sin, points, channels),
        jets(lambda x: network(x.sin()), points, channels),
    )
    weights = expected.detach().cos()
    carried = plain_layers(network).jets(inputs, channels)
    torch.testing.assert_close(carried, expected)
    with torch.no_grad():
        jacobian = inputs.new_empty(sum(one.numel() for one in network.parameters()), 1, 5)
        plain_layers(network).jacobian(inputs, channels, weights[None], jacobian)
    for found in carried, expected:
        slopes = torch.autograd.grad((found * weights)[:, 3].sum(), list(network.parameters()))
        torch.testing.assert_close(jacobian[:, 0, 3], torch.cat([one.flatten() for one in slopes]))


def test_other_modules_are_not_taken_for_plain_layers():
    shared, frozen, hooked = nn.Linear(2, 2), nn.Linear(2, 2).requires_grad_(False), nn.Tanh()
    hooked.register_forward_hook(lambda _, __, output: 2 * output)
    for middle, last in (
        (nn.Tanh(), shared),
        (nn.Tanh(), frozen),
        (nn.Softmax(1), None),
        (hooked, None),
    ):
        assert plain_layers(nn.Sequential(shared, middle, last or nn.Linear(2, 1))) is None


SIGNALLED = """
import faulthandler, signal
from problems.networks import SMALL, Fin
from nippas_torch.trainers import PINNSolver
numbers = signal.SIGUSR1, signal.SIGTERM, signal.SIGINT
for number in numbers:
    faulthandler.register(number, open("stacks.txt", "a"))
PINNSolver(Fin(), "zoo", recipe=SMALL).network([2.0, 0.5])
for number in numbers:
    signal.raise_signal(number)
"""


@pytest.mark.slow
def test_training_keeps_the_signal_handlers_of_compiled_code(tmp_path):
    python("-c", SIGNALLED, cwd=tmp_path)
    assert (tmp_path / "stacks.txt").read_text().count("most recent call first") >= 3
