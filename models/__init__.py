"""Black boxes: classical solvers, outside programs, and PDEs for physics-informed networks."""

from nippas_torch.models._classical.beam import StruckBeam
from nippas_torch.models._classical.dam_break import DamBreakFiniteVolume
from nippas_torch.models._classical.darcy import LogNormalDarcy
from nippas_torch.models._classical.diffusion import BlockDiffusion, KarhunenLoeveDiffusion
from nippas_torch.models._classical.in_time import BlockHeat, UnsteadyBurgers
from nippas_torch.models._classical.steady_advection import SteadyAdvectionDiffusion
from nippas_torch.models._classical.steady_burgers import SteadyBurgers
from nippas_torch.models._classical.unsteady_advection import UnsteadyAdvectionDiffusion
from nippas_torch.models._outside.program import ExternalProgram
from nippas_torch.models._outside.umbridge import UMBridgeModel
from nippas_torch.models._pinn.cole_hopf import burgers_solution
from nippas_torch.models._pinn.geometry import Disc, Polygon, Shape
from nippas_torch.models._pinn.library import AdvectionDiffusion, Burgers, DamBreak, ShockTube
from nippas_torch.models._pinn.problem import Condition, Fields, Interface, PINNProblem, Unknown

__all__ = [
    "AdvectionDiffusion",
    "BlockDiffusion",
    "BlockHeat",
    "Burgers",
    "Condition",
    "DamBreak",
    "DamBreakFiniteVolume",
    "Disc",
    "ExternalProgram",
    "Fields",
    "Interface",
    "KarhunenLoeveDiffusion",
    "LogNormalDarcy",
    "PINNProblem",
    "Polygon",
    "Shape",
    "ShockTube",
    "SteadyAdvectionDiffusion",
    "SteadyBurgers",
    "StruckBeam",
    "UMBridgeModel",
    "Unknown",
    "UnsteadyAdvectionDiffusion",
    "UnsteadyBurgers",
    "burgers_solution",
]
