"""Chooses how a network's error is estimated."""

import copy

import torch
from torch import Tensor

from nippas_torch.models import PINNProblem
from nippas_torch.trainers._estimates.assessment import ErrorEstimate
from nippas_torch.trainers._estimates.growth import GrowthErrorEstimate
from nippas_torch.trainers._estimates.inverse import InverseErrorEstimate, is_inverse
from nippas_torch.trainers._estimates.propagation import WindowsErrorEstimate
from nippas_torch.trainers._estimates.shocks import SharpenedErrorEstimate, ShockErrorEstimate
from nippas_torch.trainers._estimates.stepping import SteppedErrorEstimate
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.outputs import Outputs
from nippas_torch.trainers._loss.scaling import Scaler
from nippas_torch.trainers._networks.child import Child
from nippas_torch.trainers._networks.perceptron import Perceptron
from nippas_torch.trainers._networks.sharpened import Sharpened
from nippas_torch.trainers._time.window import Window
from nippas_torch.trainers._time.windows import Windows


def kind_of_estimate(objective: Objective) -> type[ErrorEstimate]:
    if not objective.strategy.is_linearisable:
        return ShockErrorEstimate
    if isinstance(objective.problem, Window):
        return SteppedErrorEstimate if len(objective.problem.domain) == 1 else GrowthErrorEstimate
    return InverseErrorEstimate if is_inverse(objective) else ErrorEstimate


def assess(problem: PINNProblem, z: Tensor, network: torch.nn.Module) -> ErrorEstimate:
    """Assess a stored network at z (d,), which need not be where it was trained."""
    outputs = Outputs(problem, z)
    if isinstance(network, Sharpened) and network.pinn_viscosity > 0:
        return SharpenedErrorEstimate(Objective(problem, z), outputs, network)
    # An estimate changes the network's units, and moves its weights to differentiate.
    own = copy.deepcopy(network) if isinstance(network, Perceptron | Child | Windows) else network

    def alone(problem: PINNProblem, network: torch.nn.Module, outputs: Outputs) -> ErrorEstimate:
        objective = Objective(problem, z)
        scaler = Scaler(objective, objective.held_out, outputs.channels)
        if isinstance(network, Perceptron) and objective.strategy.is_linearisable:
            scaler.adopt(network)
        return kind_of_estimate(objective)(objective, scaler, outputs, network)

    if not isinstance(own, Windows):
        return alone(problem, own, outputs)
    own.pose(problem, z)
    windows = [Window(problem, z, own, number) for number in range(len(own))]
    parts = [alone(one, own.networks[n], Outputs(one, z)) for n, one in enumerate(windows)]
    return parts[0] if len(parts) == 1 else WindowsErrorEstimate(parts, outputs, own)
