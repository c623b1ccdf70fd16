"""How often the sampler waits for its device, counted on a simulated accelerator."""

from argparse import Namespace

import nippas_torch as nt
from benchmarks.common import MODELS, case, run_parts, spread
from benchmarks.simulated_device import install


def waits(options: Namespace) -> None:
    """Waits a solve in a run of 30, the final export included, and the lines that cause most."""
    accelerator = install()
    for name in options.only or MODELS:
        problem = case(name)
        for form, model in ("terms", problem.model), ("outputs", problem.function):
            counts = []
            for seed in range(options.seeds):
                accelerator.waits.clear()
                study = nt.Study(model, problem.space, seed=seed, device=accelerator.device)
                study.run(30, progress=False)
                counts.append(accelerator.waits.total() / 30)
            lines = ", ".join(
                f"{line} {n / 30:.0f}" for line, n in accelerator.waits.most_common(3)
            )
            print(f"{name} from {form}: {spread(counts, '.0f')}; {lines}")


if __name__ == "__main__":
    run_parts(__doc__, waits, seeds=3)
