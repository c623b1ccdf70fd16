"""Training physics-informed networks with Lightning, each from the nearest one in a zoo."""

from nippas_torch.trainers._figures import training_figures
from nippas_torch.trainers._networks.unknowns import Estimate
from nippas_torch.trainers._solver import PINNSolver
from nippas_torch.trainers._training.lightning import PINNModule
from nippas_torch.trainers._training.recipe import Recipe, Stage
from nippas_torch.trainers._zoo.trained import TrainedNetwork
from nippas_torch.trainers._zoo.zoo import Zoo, ZooEntry, shipped_zoo

__all__ = [
    "Estimate",
    "PINNModule",
    "PINNSolver",
    "Recipe",
    "Stage",
    "TrainedNetwork",
    "Zoo",
    "ZooEntry",
    "shipped_zoo",
    "training_figures",
]
