"""The steady problem: R against R*."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from nippas_torch.models import SteadyAdvectionDiffusion
from paper import curves
from paper.page import Claim, Finding
from paper.setting import Setting

_MEASURES = {"R": "residual", "R*": "exact"}


def _runs(setting: Setting, reynolds: int, counts: np.ndarray) -> dict[str, dict]:
    model = SteadyAdvectionDiffusion(reynolds, setting.size(999, 99))
    errors = curves.against(model, model.space(), setting.size(1000, 10))
    return {
        label: setting.each(
            f"steady/re{reynolds}-{measure}",
            setting.seeds,
            lambda seed, m=measure: curves.follow(model, model.space(), m, seed, counts, errors),
        )
        for label, measure in _MEASURES.items()
    }


def experiment(setting: Setting) -> Finding:
    counts = setting.counts(2, 90)
    figure = Figure(figsize=(11, 6), layout="constrained")
    ratios, ends, gains, distances, shares = [], [], [], [], []
    for reynolds, (top, bottom) in enumerate(figure.subplots(2, 3, sharey="row").T, 1):
        runs = _runs(setting, reynolds, counts)
        medians = [np.median(run["error"], 0) for run in runs.values()]
        # Beyond round-off the residual is noise, and says nothing about placement.
        used = int(min(counts[-1], *(curves.solves_to(1e-10, counts, m) for m in medians)))
        samples = [np.ravel([z[:used] for z in run["points"]]) for run in runs.values()]
        for (label, run), sample, dashes in zip(runs.items(), samples, ("-", "--"), strict=True):
            curves.draw(top, counts, run["error"], label, linestyle=dashes)
            bottom.ecdf(sample, linestyle=dashes)
        top.set_title(f"$Re_{reynolds}$")
        bottom.set_xlabel("z")
        ratios.append(curves.ratio(*medians))
        ends.append(max(median[-1] for median in medians))
        gains.append(all(curves.is_exponential(curves.last_doublings(counts, m)) for m in medians))
        distances.append(stats.ks_2samp(*samples).statistic)
        shares.append(float(np.mean(np.abs(np.concatenate(samples) - 0.5) > 0.4)))
    figure.axes[0].set_ylabel("error of the field")
    figure.axes[0].legend()
    figure.axes[3].set_ylabel("empirical distribution of the samples")

    def listed(values: list[float], form: str) -> str:
        return ", ".join(format(value, form) for value in values)

    return Finding(
        "R against R*",
        f"The steady problem's whole field, for the three Reynolds functions; {len(setting.seeds)} "
        "seeds. The distributions hold the samples up to an error of 1e-10.",
        figure,
        [
            Claim(
                "Both measures converge exponentially to machine precision.",
                f"errors of {listed(ends, '.0e')} after {counts[-1]} solves",
                [gain and end < curves.ROUND_OFF for gain, end in zip(gains, ends, strict=True)],
            ),
            Claim(
                "R and R* converge alike.",
                f"ratios {listed(ratios, '.2f')}",
                [curves.is_alike(value) for value in ratios],
            ),
            Claim(
                "They place samples alike.",
                f"the distributions differ by at most {listed(distances, '.2f')} (limit 0.1)",
                [distance < 0.1 for distance in distances],
            ),
            Claim(
                "Samples cluster at the ends.",
                f"{listed(shares, '.0%')} lie in the outer fifth",
                [share > 0.2 * curves.CLEAR for share in shares],
            ),
        ],
    )
