"""The algorithm of the paper, step by step. `Study.run` makes the same solves."""

import nippas_torch as nt
from nippas_torch.models import UnsteadyAdvectionDiffusion

solver = UnsteadyAdvectionDiffusion()
space = solver.space()

# "weighted" is the residual times the density; "residual" is the residual alone.
study = nt.Study(solver, space, fit="graded", measure="weighted")
while len(study.points) < 60:  # II-b: a budget stands in for the residual's tolerance
    z = study.ask()[0]  # I: a random first point. II-a and II-c: the measure's maximum
    study.tell(z, solver(z))  # II-d: the solution, with its operator terms
surrogate = study.result().surrogate  # III: the polynomial through the outputs

print("mean", surrogate.mean().item(), "std", surrogate.std().item())
