"""Advice that a user of Python and a user of a study file would follow in different ways."""

FINER = 'go on with tol=0.01, relative_to="spread"'
RETRY = "call retry_failures()"
ASKED_POINTS = "add solves at the points that ask() gives"
CALIBRATE = "add solves with goal=nt.Calibration(measured, noise) and tol=0.1"
SEE_MARGINS = "see uncertainty()"
SEE_TAILS = "exceedance() resolves small probabilities"
SEE_INDICATOR = "see error_indicator(), and add solves there"
OTHER_OUTPUTS = "surrogate[name] gives the statistics of any other"

_FOR_FILES = {
    FINER: 'set tol = 0.01 and relative_to = "spread" under [run], and run again',
    RETRY: "use `nippas retry`",
    ASKED_POINTS: "add solves at the points that `nippas ask` gives",
    CALIBRATE: "add a [run.calibration], set tol = 0.1 under [run], and run again",
    SEE_MARGINS: "see their margins",
    SEE_TAILS: "a threshold under [run] resolves small probabilities",
    SEE_INDICATOR: "add solves there",
    OTHER_OUTPUTS: "`nippas stats --json` gives the statistics of all",
}


def for_a_study_file(text: str) -> str:
    for in_python, in_a_file in _FOR_FILES.items():
        text = text.replace(in_python, in_a_file)
    return text
