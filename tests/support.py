"""Small problems and helpers that several test files share."""

import os
import subprocess
import sys
from pathlib import Path

import torch

import nippas_torch as nt

ROOT = Path(__file__).parent.parent
SQUARE = {"a": (0, 1), "b": (0, 1)}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def randoms(seed):
    """Return a function that draws standard normal tensors of a shape."""
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)


def run(model, space, solves, tol=None, **options):
    return nt.Study(model, space, **options).run(solves, tol=tol, progress=False)


def wave(z):
    return torch.exp(-z[..., 1]) * torch.sin(2 * z[..., 0])


def true_error(result, model, space, count=200):
    z = space.sample(count, seed=99)
    solve = (lambda p: model.qoi(model(p).values)) if isinstance(model, nt.BlackBox) else model
    exact = torch.stack([torch.atleast_1d(solve(point)) for point in z])
    return float((result.surrogate(z) - exact).norm(dim=1).mean() / exact.norm(dim=1).mean())


def start_python(*arguments, cwd, env=()):
    folders = filter(
        None, [*map(str, (ROOT / "tests", ROOT / "scripts", ROOT)), os.environ.get("PYTHONPATH")]
    )
    variables = {**os.environ, "PYTHONPATH": os.pathsep.join(folders), **dict(env)}
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=cwd, env=variables, text=True, **pipes)


def python(*arguments, cwd, env=()):
    process = start_python(*arguments, cwd=cwd, env=env)
    output, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors
    return output
