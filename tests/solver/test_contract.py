"""Mistakes in a model or an argument get a message that names the cause."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from problems.steady import Reaction
from support import SQUARE, run, wave

import nippas_torch as nt


def broken(**methods):
    return type("Broken", (Reaction,), methods)()


def solved(z):
    return Reaction().forward(z)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"forward": lambda _, z: solved(z).values}, "must return nippas_torch.Solution"),
        (
            {"forward": lambda _, z: nt.Solution(solved(z).terms, solved(z).terms)},
            r"values: expected shape \(n,\)",
        ),
        (
            {"forward": lambda _, z: nt.Solution(solved(z).values, solved(z).values)},
            r"terms: expected shape \(L, n\)",
        ),
        (
            {"forward": lambda _, z: nt.Solution(solved(z).values, solved(z).terms.T)},
            r"shape \(30, 2\)",
        ),
        (
            {"forward": lambda _, z: solved(z), "coefficients": lambda _, z: z[:, :1]},
            r"coefficients\(z\) has shape",
        ),
        ({"forward": lambda _, z: solved(z), "source": lambda _, z: z}, r"source\(z\) has shape"),
        ({"qoi": lambda _, v: v[..., :1] ** 2}, "must be linear"),
        ({"qoi": lambda _, v: v[10]}, r"v\[..., i\]"),
    ],
)
def test_wrong_shapes(methods, message):
    with pytest.raises(nt.ModelError, match=message):
        run(broken(**methods), Reaction.space(), 4)


def test_outputs_of_changing_size():
    sizes = iter(range(2, 99))
    with pytest.raises(nt.ModelError, match=r"lengths 2 .*, 3 .*, 4 .*; the size must not"):
        run(lambda z: torch.ones(next(sizes)), nt.Box(SQUARE), 20)


@pytest.mark.parametrize("model", [lambda a, b: a + b, lambda z: z["a"], lambda z: z.a])
def test_a_function_that_expects_other_arguments_is_told_how_it_is_called(model):
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(nt.SolveError, match="called as model"),
    ):
        run(model, nt.Box(SQUARE), 9)


def test_terms_that_miss_the_equation_warn_at_the_first_solve():
    model = broken(forward=lambda _, z: nt.Solution(solved(z).values, 1.1 * solved(z).terms))
    with pytest.warns(nt.EquationWarning, match=r"do not satisfy.*is 5\.\d+e-02"):
        run(model, Reaction.space(), 1)


def test_solves_survive_a_faulty_qoi(tmp_path):
    together = threading.Barrier(2)

    def forward(_, z):
        together.wait(60)
        return solved(z)

    study = nt.Study(
        broken(forward=forward, qoi=lambda _, v: v[..., 99]), Reaction.space(), tmp_path
    )
    with ThreadPoolExecutor(2) as executor, pytest.raises(IndexError):
        study.run(2, executor=executor, progress=False)
    mended = nt.Study(broken(), Reaction.space(), tmp_path, accept_changed_model=True)
    assert len(mended.points) == 2


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"fit": "cubic"}, {}, "unknown fit 'cubic'; choose one of auto"),
        ({"measure": "exact"}, {}, "needs a BlackBox with linear = True and operators"),
        ({"fit": "reduced"}, {}, "needs a BlackBox with linear = True or"),
        ({"device": "nowhere"}, {}, "device 'nowhere'"),
        ({"output_names": ["a", "b"]}, {}, "2 output names"),
        ({}, {"max_solves": 0}, "max_solves must be a whole number"),
        ({}, {"max_solves": 10**6}, "limit of 10000"),
        ({}, {"tol": -1}, "tol must be a positive number"),
        ({}, {"executor": 4}, "executor must be"),
    ],
)
def test_bad_arguments(options, arguments, message):
    with pytest.raises(nt.NippasError, match=message):
        nt.Study(wave, nt.Box(SQUARE), **options).run(progress=False, **arguments)


def test_a_study_too_large_for_memory_is_refused_after_one_solve():
    study = nt.Study(lambda z: torch.ones(10**7, dtype=torch.int8), nt.Box(SQUARE))
    with pytest.raises(nt.InputError, match=r"need about \d+ GB"):
        study.run(10_000, progress=False)
    assert len(study.points) == 1
