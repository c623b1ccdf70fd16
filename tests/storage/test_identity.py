"""A stored study refuses a model whose results may differ, and accepts harmless edits."""

import argparse
import dataclasses
import enum
import functools
import runpy
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from support import run

import nippas_torch as nt
from nippas_torch.models import ExternalProgram

SPACE = nt.Box({"a": (0, 1)})


class Holder(nt.BlackBox):
    def __init__(self, setting):
        super().__init__()
        self._setting = setting

    def forward(self, z):
        return nt.Solution(z)


@dataclasses.dataclass
class Grid:
    cells: int


Scheme = enum.Enum("Scheme", "UPWIND CENTRAL")
VALUES = {
    "path": lambda n: Path(f"mesh{n}.msh"),
    "dataclass": Grid,
    "numpy integer": np.int64,
    "signs": lambda n: torch.tensor([1.0, -2.0]) * (-1) ** n,
    "small beside large": lambda n: np.array([2e11, 0.3 + n / 100]),
    "one entry of many": lambda n: np.r_[np.ones(9999), 1 + n * 1e-6],
    "nested": lambda n: {"x": [np.ones(2), {"n": n}]},
    "complex": lambda n: 1 + n * 1j,
    "sparse": lambda n: sparse.eye_array(50, k=n).tocsr(),
    "torch sparse": lambda n: torch.eye(50).roll(n, 0).to_sparse(),
    "enum": Scheme,
    "set": lambda n: {0, n},
    "namespace": lambda n: types.SimpleNamespace(cells=n),
    "frame": lambda n: pd.DataFrame({"x": [1.0, n]}),
    "function": lambda n: (np.sin, np.cos)[n - 1],
    "activation": lambda n: torch.nn.LeakyReLU(n / 10),
}


def scaled(z, factor=1):
    return z


def capturing(value):
    return lambda z: z if value is not None else None


CARRIERS = {
    "argument": Holder,
    "partial": lambda value: functools.partial(scaled, factor=value),
    "captured": capturing,
}


def check(first, same, other, directory):
    nt.Study(first, SPACE, directory).tell([0.5], 0.5)
    assert len(nt.Study(same, SPACE, directory).points) == 1
    with pytest.raises(nt.StorageError, match="another model"):
        nt.Study(other, SPACE, directory)


@pytest.mark.parametrize("value", VALUES)
def test_any_changed_value_is_noticed(value, tmp_path):
    for name, carrier in CARRIERS.items():
        check(*(carrier(VALUES[value](n)) for n in (1, 1, 2)), tmp_path / name)


def test_a_partial_is_known_by_the_arguments_that_result(tmp_path):
    check(
        scaled, functools.partial(scaled, factor=1), functools.partial(scaled, factor=2), tmp_path
    )


def test_a_file_is_known_by_its_content(tmp_path):
    for name, text in {"a.msh": "coarse", "moved.msh": "coarse", "b.msh": "fine"}.items():
        (tmp_path / name).write_text(text)
    check(*(Holder(tmp_path / name) for name in ("a.msh", "moved.msh", "b.msh")), tmp_path / "s")


@pytest.mark.parametrize("pair", [("a/mesh.msh", "b/mesh.msh"), ("--dt=1/100", "--dt=5/100")])
def test_a_programs_arguments_count_in_full(pair, tmp_path):
    programs = (ExternalProgram([sys.executable, pair[n]], ["a"], tmp_path) for n in (0, 0, 1))
    check(*programs, tmp_path / "study")


SCRIPT = """
RATE = {rate}
def helper(z):
    return {sign}z
def model(z{annotation}):
    {remark}
    return RATE * helper(z)
"""


@pytest.mark.parametrize("has_source", [True, False])
@pytest.mark.parametrize("edit", [{"rate": 3}, {"sign": "-"}])
def test_globals_and_helpers_count_but_remarks_do_not(edit, has_source, tmp_path):
    def made(name, **changes):
        text = SCRIPT.format(**{"rate": 2, "sign": "", "annotation": "", "remark": ""} | changes)
        (tmp_path / name).write_text(text)
        if has_source:
            return runpy.run_path(str(tmp_path / name))["model"]
        exec(text, variables := {})
        return variables["model"]

    same = made("b.py", remark='"""Solve."""  # quickly', annotation=": float")
    check(made("a.py"), same, made("c.py", **edit), tmp_path / "study")


def test_only_the_options_that_the_model_reads_count(tmp_path):
    def made(**options):
        options = argparse.Namespace(**options)
        return lambda z: z * options.cells

    check(made(cells=1, budget=9), made(cells=1, budget=99), made(cells=2, budget=9), tmp_path)


def test_what_a_model_changes_as_it_solves_does_not_count(tmp_path):
    log, seen = tmp_path / "log.txt", torch.zeros(1)
    log.write_text("start")

    def model(z):
        seen.add_(1)
        log.write_text(f"solve {seen}")
        return z

    for solves in (2, 3, 4):
        assert run(model, SPACE, solves, directory=tmp_path / "study").solves == solves
