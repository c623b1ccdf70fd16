"""Models whose studies release 0db5c3f stored in words that have gone since. See `make`."""

import nippas_torch as nt
from nippas_torch.models import ExternalProgram

SPACE = nt.Box({"a": (0, 1), "b": (0, 1)})
SCRIPT = (
    "import sys; a, b = map(float, sys.argv[1:]); print([a + 2 * b], file=open('output.json', 'w'))"
)


def speed(z):
    return {"v_end": z[0] + 2 * z[1]}


def single_command():
    return ExternalProgram(["python3", "-c", SCRIPT, "{a}", "{b}"], SPACE, "work", keep="none")


class Chained:
    """A model that holds a surrogate, whose parts have other names and arguments today."""

    def __init__(self, path):
        self.inner = nt.load(path)

    def __call__(self, z):
        return 2 * self.inner(z)


def make():
    """Store the studies in the current folder. It runs with that release only."""
    limit = nt.Limit("u1", at_most=2.5, risk=0.1)
    goals = {
        "threshold": {"threshold": {"u1": 2.5}},
        "calibration": {"goal": nt.Calibration({"u1": [1.5]}, 0.1)},
        "design": {"goal": nt.Design(["a"], maximize="a", limits=[limit])},
    }
    for name, goal in goals.items():
        nt.Study(speed, SPACE, name, output_names=["v_end"]).run(8, progress=False, **goal)
    nt.Study(single_command(), SPACE, "command").run(4, progress=False)
    nt.Study(Chained("threshold"), SPACE, "chained").run(4, progress=False)
