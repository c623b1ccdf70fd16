"""The built-in problems, by name. Listing them does not import torch."""

from argparse import Namespace

from nippas_torch._cli.output import print_table

#: Each problem's description, its class in `models`, and that class's arguments.
BUILT_IN: dict[str, tuple[str, str, *tuple[int, ...]]] = {
    "steady": ("steady advection-diffusion; 1 input, a field", "SteadyAdvectionDiffusion"),
    "unsteady": ("unsteady advection-diffusion, spectral; 2 inputs", "UnsteadyAdvectionDiffusion"),
    "dam-break-fv": (
        "shallow water, finite volumes; 3 inputs on a triangle",
        "DamBreakFiniteVolume",
    ),
    "block4": ("diffusion with 2 x 2 uncertain blocks", "BlockDiffusion", 2),
    "block9": ("diffusion with 3 x 3 uncertain blocks", "BlockDiffusion", 3),
    "kl16": ("diffusion with 16 uncertain modes", "KarhunenLoeveDiffusion"),
    "burgers4": ("steady nonlinear Burgers equation; 4 inputs", "SteadyBurgers"),
    "heat6": ("heat and flow in time; 6 inputs, a sensor's series", "BlockHeat"),
    "burgers-t": ("Burgers' equation in time; 4 inputs, a field", "UnsteadyBurgers"),
    "darcy10": ("Darcy flow in a log-normal medium; 10 inputs", "LogNormalDarcy"),
    "beam": ("a struck cantilever; 4 inputs, its tip's series", "StruckBeam"),
    "dam-break": ("shallow water, warm-started PINNs; 3 inputs on a triangle", "DamBreak"),
    "burgers": ("viscous Burgers equation, warm-started PINNs; 2 inputs", "Burgers"),
    "shock-tube": ("Sod's shock tube, warm-started PINNs; 2 inputs", "ShockTube"),
    "advection-diffusion": (
        "advection-diffusion, warm-started PINNs; 2 inputs",
        "AdvectionDiffusion",
    ),
}


def list_problems(options: Namespace) -> None:
    print_table([[name, description] for name, (description, *_) in BUILT_IN.items()])
