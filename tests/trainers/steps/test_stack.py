"""Networks that step together, against the same networks alone. All of it runs on the host."""

import copy
import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from problems.networks import Fin, Loaded
from support import tensor
from torch.nn.utils import parameters_to_vector

from benchmarks.problems.swept import Burgers, Hump, Wake
from nippas_torch._base.tensors import CPU, seeded_generator
from nippas_torch.models import Condition, DamBreak
from nippas_torch.trainers._loss import levenberg
from nippas_torch.trainers._loss.levenberg import StepState
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._networks.child import Child
from nippas_torch.trainers._networks.perceptron import Perceptron
from nippas_torch.trainers._networks.unknowns import with_unknowns
from nippas_torch.trainers._steps.cohort import has_waited_for_memory, take, together
from nippas_torch.trainers._steps.round import Round
from nippas_torch.trainers._steps.stack import Stack

pytestmark = pytest.mark.unit


class Normed(Loaded):
    def extra(self):
        return [Condition.integral(lambda u: u["v"] ** 2, 0.1)]


def rounds_of(problem, steps=(6, 6, 6), enough=0.0):
    found = []
    for seed, z in enumerate(problem.space().sample(len(steps))):
        objective = Objective(problem, z)
        objective.scales = [scale * (1 + seed) for scale in objective.scales]
        sizes = [objective.input_count, 5, 5, len(problem.fields)]
        network = with_unknowns(problem, Perceptron(sizes, 2.0, seeded_generator(CPU, seed)))
        zeros = torch.zeros_like(parameters_to_vector(network.parameters()))
        state = StepState(zeros, *tensor([0, 0, math.inf, steps[seed], enough, 1]))
        found.append(Round(objective, objective.batch(96, 1 + seed), network, state, steps[seed]))
    return found


def weights(one):
    return parameters_to_vector(one.network.parameters())


def stacked(rounds, poses_again=False, capacity=None):
    stack = Stack(rounds[0], capacity or len(rounds), None, poses_again=poses_again)
    stack.load(rounds)
    assert stack.has_their_conditions(rounds)
    stack.take_steps(max(one.steps for one in rounds))
    stack.unload(rounds)
    return rounds


@pytest.mark.parametrize("problem", [Burgers, Fin, Hump, Loaded, Normed, Wake])
def test_a_stack_takes_the_steps_that_each_network_takes_alone(problem, monkeypatch):
    # The host would repeat a failed trial within its step.
    monkeypatch.setattr(levenberg, "_TRIALS", 1)
    steps = 6, 2, 5
    alone = rounds_of(problem(), steps)
    before = [one.objective.loss(one.batch, one.network).item() for one in alone]
    both = stacked(rounds_of(problem(), steps), poses_again=problem is Wake, capacity=4)
    for one, other, loss in zip(alone, both, before, strict=True):
        one.take_alone()
        torch.testing.assert_close(weights(other), weights(one), rtol=1e-5, atol=1e-7)
        assert other.state.steps_left == 0
        true_loss = other.objective.loss(other.batch, other.network).item()
        assert other.state.loss.item() == pytest.approx(true_loss)
        assert true_loss <= loss
    assert both[0].state.loss < before[0] / 2


@pytest.mark.parametrize("problem", [Burgers, Fin, Loaded])
def test_a_stack_of_children_reaches_the_losses_that_each_reaches_alone(problem):
    def children():
        rounds = stacked(rounds_of(problem(), (20, 20, 20)))
        for one in rounds:
            zeros = torch.zeros_like(one.state.last_step)
            state = StepState(zeros, *tensor([0, 0, math.inf, 8, 0, 1]))
            yield replace(one, network=Child(one.network), state=state, steps=8), one.state.loss

    both = stacked([one for one, _ in children()])
    for (one, trained), other in zip(children(), both, strict=True):
        one.take_alone()
        reached = other.objective.loss(other.batch, other.network).item()
        assert reached < min(trained, 10 * one.state.loss + 1e-16)


@pytest.mark.parametrize("problem", [Wake, DamBreak])
def test_conditions_that_hold_z_are_not_shared(problem):
    rounds = rounds_of(problem())
    stack = Stack(rounds[0], 3, None, poses_again=False)
    stack.load(rounds)
    assert not stack.has_their_conditions(rounds)


def test_a_network_that_is_no_number_does_not_spoil_the_others():
    sound, mixed = rounds_of(Fin()), rounds_of(Fin())
    mixed[1].network.layers[0].data.fill_(math.nan)
    stacked(sound), stacked(mixed)
    assert all(weights(sound[n]).equal(weights(mixed[n])) for n in (0, 2))


def test_each_network_stops_at_its_own_loss():
    rounds = stacked(rounds_of(Fin(), (40, 40, 40), enough=1e-3))
    assert all(1e-9 < one.state.loss < 1e-3 and one.state.steps_left > 0 for one in rounds)


def test_a_cohort_runs_in_a_fixed_order_and_fills_free_places():
    events = []

    def work(name, count):
        for one in rounds_of(Fin(), [1] * count):
            events.append(name)
            take(one)
            assert one.state.steps_left == 0
        events.append(name.upper())

    together([partial(work, *pair) for pair in zip("abc", (1, 3, 1), strict=True)], 2)
    assert "".join(events) == "abAbcbCB"


def test_a_failed_round_is_raised_in_its_own_work_alone():
    good, bad = rounds_of(Fin(), (2, 2))
    bad.network.layers[1] = torch.nn.Parameter(tensor([[1.0]]))

    def fails():
        with pytest.raises(RuntimeError):
            take(bad)

    together([fails, partial(take, good)], 2)
    assert good.state.steps_left == 0


def test_an_interrupt_unwinds_all_members():
    unwound = []

    def endless(one):
        try:
            while True:
                take(copy.copy(one))
        finally:
            unwound.append(one)

    def interrupted():
        raise KeyboardInterrupt

    rounds = rounds_of(Fin(), (1, 1))
    with pytest.raises(KeyboardInterrupt):
        together([*(partial(endless, one) for one in rounds), interrupted], 3)
    assert unwound == rounds


def test_a_member_without_memory_waits_for_a_place_in_half_the_cohort():
    events = []

    def work(name):
        if name == "d":
            events.append(has_waited_for_memory())
        for one in rounds_of(Fin(), [1] * (1 + "abcd".index(name))):
            take(one)
        events.append(name)

    together([partial(work, name) for name in "abcd"], 4)
    assert events == ["a", "b", True, "c", "d"]
    assert not has_waited_for_memory()


def test_the_callers_modes_of_torch_are_kept():
    def work(one):
        with torch.no_grad():
            take(one)
            assert not torch.is_grad_enabled()
        assert torch.is_grad_enabled()

    rounds = rounds_of(Fin(), (1, 2))
    with torch.inference_mode():
        together([partial(work, one) for one in rounds], 2)
        assert torch.is_inference_mode_enabled()
        assert not torch.is_grad_enabled()
