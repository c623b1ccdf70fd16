"""Dakota beside us, on the input decks of the examples. It needs `dakota`, `ccx` and `ngspice`.

Dakota asks this process for each solve through a pipe, so both get the same solver, and neither's
own processor time includes it. The truth is a quadrature of the solver.
"""

import functools
import itertools
import math
import os
import re
import subprocess
import tempfile
import threading
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy import special

import nippas_torch as nt
from benchmarks.common import cached, run_parts
from nippas_torch._base.tensors import CPU, sobol_scores
from nippas_torch._cli.problems import find_problem

EXAMPLES = Path(__file__).parents[3] / "examples"
#: Each example's output, of which a curve or a field gives its peak, and the Gauss nodes an input.
#: The largest gain at fixed frequencies has kinks, so it takes Sobol points instead.
DECKS = {"calculix": ("tip", 6), "ngspice": ("gain", 0), "clamp": ("opening", 7)}
_SOBOL_POINTS = 4096
_DESIGN = "sample_type lhs samples {solves} seed {seed}"
METHODS = {
    "sampling": f"method sampling {_DESIGN}",
    "polynomial chaos": "method polynomial_chaos expansion_order {order}"
    " collocation_points {solves} cross_validation askey seed {seed}",
    "Gaussian process": f"""environment top_method_pointer 'outer'
method id_method 'outer' model_pointer 'fit' sampling sample_type lhs samples 10000 seed 1
    output silent
model id_model 'fit' surrogate global gaussian_process surfpack dace_method_pointer 'design'
method id_method 'design' model_pointer 'deck' sampling {_DESIGN}
model id_model 'deck' single""",
}
_REST = """
variables {variables}
interface fork analysis_drivers 'sh ask.sh' parameters_file 'in' results_file 'out'
responses response_functions 1 no_gradients no_hessians
"""


class Deck:
    def __init__(self, name: str, folder: Path) -> None:
        problem = find_problem(str(EXAMPLES / name / "study.toml"), folder)
        self.space = problem.space
        self._name = name
        self._model = problem.model
        self.solve = functools.cache(self._solve)
        domain = self.space._domain
        scores = torch.tensor([[-1.0], [0.0], [1.0]], dtype=torch.float64)
        ends = domain.chart.inverse(domain.law.at_scores(scores.expand(3, len(domain.names))))
        #: Each input's kind of law by Dakota's name, and its two parameters.
        self.laws = [*map(self._law, ends.T.tolist(), domain.chart.bounds.T.tolist())]

    @staticmethod
    def _law(ends: list[float], bounds: list[float]) -> tuple[str, float, float]:
        low, middle, high = ends
        if all(map(math.isfinite, bounds)):
            return "uniform", bounds[0], bounds[1]
        if math.isclose(high - middle, middle - low, rel_tol=1e-6):
            return "normal", middle, high - middle
        return "lognormal", math.log(middle), math.log(high / middle)

    def _solve(self, *point: float) -> float:
        found = self._model(torch.tensor(point, dtype=torch.float64)).values[DECKS[self._name][0]]
        return float(np.max(np.asarray(getattr(found, "y", getattr(found, "values", found)))))

    def _gauss_rule(self, count: int) -> tuple[list, list[float]]:
        rules = []
        for kind, first, second in self.laws:
            nodes, weights = special.roots_hermitenorm(count)
            nodes = first + second * nodes
            if kind == "uniform":
                nodes, weights = special.roots_sh_legendre(count)
                nodes = first + (second - first) * nodes
            rules.append((np.exp(nodes) if kind == "lognormal" else nodes, weights))
        nodes, weights = (itertools.product(*axes) for axes in zip(*rules, strict=True))
        return [*nodes], [*map(math.prod, weights)]

    def _sobol_rule(self) -> tuple[list, list[float]]:
        domain = self.space._domain
        scores = sobol_scores(_SOBOL_POINTS, len(self.laws), 2024, CPU)
        return domain.chart.inverse(domain.law.at_scores(scores)).tolist(), [1.0] * len(scores)

    def truth(self) -> list[float]:
        count = DECKS[self._name][1]
        points, weights = self._gauss_rule(count) if count else self._sobol_rule()
        values = np.array([self.solve(*z) for z in points])
        mean = np.average(values, weights=weights)
        return [mean, np.average((values - mean) ** 2, weights=weights) ** 0.5]

    def variables(self) -> str:
        titles = {
            "normal": ("means", "std_deviations"),
            "lognormal": ("lambdas", "zetas"),
            "uniform": ("lower_bounds", "upper_bounds"),
        }
        words = []
        for kind, (first, second) in titles.items():
            own = [(f"'x{n}'", *law[1:]) for n, law in enumerate(self.laws) if law[0] == kind]
            if own:
                names, firsts, seconds = (" ".join(map(str, one)) for one in zip(*own, strict=True))
                words.append(f"{kind}_uncertain {len(own)} {first} {firsts} {second} {seconds}")
                words.append(f"descriptors {names}")
        return "\n".join(words)


def _serve(folder: Path, solve: Callable[..., float], count: int) -> None:
    while text := (folder / "questions").read_text():
        found = dict(map(reversed, re.findall(r"(\S+) (x\d+)\n", text)))
        (folder / "answers").write_text(
            f"{solve(*(float(found[f'x{n}']) for n in range(count)))!r}\n"
        )


def _of_dakota(deck: Deck, method: str, solves: int, seed: int) -> list[float]:
    """Return the mean, the deviation and the seconds."""
    size = len(deck.laws)
    order = max(n for n in range(1, 9) if math.comb(size + n, n) <= solves)
    text = (METHODS[method] + _REST).format(
        solves=solves, seed=seed + 1, order=order, variables=deck.variables()
    )
    with tempfile.TemporaryDirectory() as place:
        folder = Path(place)
        (folder / "study.in").write_text(text)
        (folder / "ask.sh").write_text('cat "$1" > questions\ncat answers > "$2"\n')
        os.mkfifo(folder / "questions")
        os.mkfifo(folder / "answers")
        threading.Thread(target=_serve, args=(folder, deck.solve, size), daemon=True).start()
        with (folder / "log").open("w") as log:
            process = subprocess.Popen(["dakota", "study.in"], cwd=folder, stdout=log, stderr=log)
            _, status, usage = os.wait4(process.pid, 0)
        (folder / "questions").write_text("")
        printed = (folder / "log").read_text()
    if status:
        raise RuntimeError(printed[-2000:])
    pattern = r"Kurtosis\s+response_fn_1\s+(-?\d\S+)\s+(\d\S+)"
    return [*map(float, re.findall(pattern, printed)[-1]), usage.ru_utime + usage.ru_stime]


def _of_ours(deck: Deck, solves: int, seed: int) -> list[float]:
    start = time.process_time()
    study = nt.Study(lambda z: deck.solve(*z.tolist()), deck.space, seed=seed)
    with warnings.catch_warnings(action="ignore"):
        surrogate = study.run(solves, progress=False).surrogate
        return [surrogate.mean().item(), surrogate.std().item(), time.process_time() - start]


def decks(options: Namespace) -> None:
    """The median errors of the mean and of the deviation, over that deviation, and own seconds."""
    for name in options.only or DECKS:
        with tempfile.TemporaryDirectory() as folder:
            deck = Deck(name, Path(folder))
            truth = cached(options, f"dakota/{name}", deck.truth)
            for solves, method in itertools.product((40, 100), ["ours", *METHODS]):
                work = (
                    _of_ours if method == "ours" else functools.partial(_of_dakota, method=method)
                )
                runs = [
                    cached(
                        options,
                        f"dakota/{name}-{method}-{solves}-{seed}",
                        functools.partial(work, deck, solves=solves, seed=seed),
                    )
                    for seed in range(options.seeds)
                ]
                mean, std, seconds = np.median(abs(np.array(runs) - [*truth, 0]), 0)
                errors = f"{mean / truth[1]:.1e} | {std / truth[1]:.1e}"
                print(f"| {name} | {solves} | {method} | {errors} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, decks, seeds=3)
