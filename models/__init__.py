"""Black boxes: classical solvers, outside programs, and PDEs for physics-informed networks."""

from nippas_torch.models._cole_hopf import burgers_solution
from nippas_torch.models._diffusion import BlockDiffusion, KarhunenLoeveDiffusion
from nippas_torch.models._external import ExternalProgram
from nippas_torch.models._finite_volume import DamBreakFiniteVolume
from nippas_torch.models._pinn_library import AdvectionDiffusion, Burgers, DamBreak
from nippas_torch.models._pinn_problem import Condition, Fields, PINNProblem
from nippas_torch.models._steady import SteadyAdvectionDiffusion
from nippas_torch.models._steady_burgers import SteadyBurgers
from nippas_torch.models._umbridge import UMBridgeModel
from nippas_torch.models._unsteady import UnsteadyAdvectionDiffusion

__all__ = [
    "AdvectionDiffusion",
    "BlockDiffusion",
    "Burgers",
    "Condition",
    "DamBreak",
    "DamBreakFiniteVolume",
    "ExternalProgram",
    "Fields",
    "KarhunenLoeveDiffusion",
    "PINNProblem",
    "SteadyAdvectionDiffusion",
    "SteadyBurgers",
    "UMBridgeModel",
    "UnsteadyAdvectionDiffusion",
    "burgers_solution",
]
