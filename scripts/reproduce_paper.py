"""Run the paper's six experiments, and write their figures and a table of its claims.

Finished work is kept in the directory, so the same command goes on after an interruption. With
experiments named, it only measures those, so that several processes can share the work.
"""

import argparse
import sys
import warnings
from pathlib import Path

import torch

import nippas_torch as nt
from paper import dam_break, densities, interpolation, regions, schemes, steady
from paper.page import write_page
from paper.setting import Setting

EXPERIMENTS = {
    module.__name__.removeprefix("paper."): module.experiment
    for module in (steady, interpolation, schemes, densities, regions, dam_break)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="experiment", help=", ".join(EXPERIMENTS))
    parser.add_argument("--quick", action="store_true", help="tiny runs that only try the code")
    parser.add_argument("--directory", type=Path, default=Path("runs/paper"))
    parser.add_argument("--output", type=Path, help="default: docs, or DIRECTORY/quick if --quick")
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    if unknown := set(options.names) - set(EXPERIMENTS):
        parser.error(f"unknown experiment {unknown.pop()!r}; choose from {', '.join(EXPERIMENTS)}")
    torch.set_num_threads(options.threads)
    # The curves look at surrogates long before they are accurate.
    warnings.simplefilter("ignore", nt.AccuracyWarning)

    setting = Setting(options.directory / ("quick" if options.quick else "full"), options.quick)
    findings = {name: EXPERIMENTS[name](setting) for name in options.names or EXPERIMENTS}
    for finding in findings.values():
        for claim in finding.claims:
            print(f"{claim.text} {claim.verdict.capitalize()}: {claim.measured}.")
    if not options.names:
        docs = setting.directory if options.quick else Path(__file__).parent.parent / "docs"
        print(f"Written: {write_page(options.output or docs, findings, options.quick)}")


if __name__ == "__main__":
    try:
        main()
    except nt.NippasError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
