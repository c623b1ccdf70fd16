"""A program that reports an error has failed, whatever its exit status."""

import sys

import pytest

import nippas_torch as nt
from nippas_torch.models import ExternalProgram
from nippas_torch.models._outside.verdicts import check_reports

REPORTS = [
    " *ERROR: increment size smaller than minimum",
    " *ERROR in e_c3d: nonpositive jacobian",
    " ***ERROR: TOO MANY ATTEMPTS MADE FOR THIS INCREMENT",
    " THE ANALYSIS HAS NOT BEEN COMPLETED",
    "Abaqus/Analysis exited with errors",
    " *** ERROR ***                           CP =       1.203   TIME= 10:15:02",
    " *** USER FATAL MESSAGE 9050 (SEKRRS)",
    " *** Error 40024 (SOL+24)",
    " E r r o r   t e r m i n a t i o n",
    "--> FOAM FATAL IO ERROR:",
    "Fatal error:",
    "ERROR: Lost atoms: original 4000 current 3990 (src/thermo.cpp:481)",
    "ERROR on proc 0: Bond atoms 5 6 missing",
    "ERROR: 3 elements have a negative volume",
    "Error: floating point exception",
    "Error on line 7 or its substitute:",
    "tran simulation(s) aborted",
    " FAILED TO MEET SOLVER CONVERGENCE CRITERIA IN TIME STEP 3",
    "Traceback (most recent call last):",
    "ValueError: math domain error",
    "forrtl: severe (174): SIGSEGV, segmentation fault occurred",
    "2024-05-01 10:15:02,113 - ERROR - the mesh is tangled",
    "[10:15:02] [error] the matrix is singular",
    "mesher: error: cannot read the geometry",
    "ERROR STOP diverged",
    "ERROR: no convergence",
    "Error: tolerance not reached",
]
HARMLESS = [
    "error: 1.2e-06",
    "Error: 0.003 (tolerance 0.01)",
    "Error: 0",
    "error: none",
    "ERROR = 3.1D-09",
    "L2 error: small",
    "Error in the energy norm: 4e-3",
    "Error: relative residual = 1.5e-9",
    "iter   error   residual",
    "ERROR   STEP   TIME",
    "*** ERROR ESTIMATE ***",
    "* error amplifier: two stages",
    "** error = 0.25",
    "time step continuity errors : sum local = 1e-9, global = 2e-19",
    "NUMBER OF ERROR   MESSAGES ENCOUNTERED=          0",
    "          0  ERROR MESSAGES",
    "Finished with 0 errors and no fatal messages",
    "no convergence",
    "abort on error: off",
    "MeanSquaredError: 0.02",
]


@pytest.mark.parametrize("line", REPORTS + HARMLESS)
def test_a_report_is_told_from_the_mere_word(line, tmp_path):
    (log := tmp_path / "log").write_text(f"step 1\n{line}\nstep 2\n")
    if line in HARMLESS:
        check_reports({log: None}, [])
        return
    with pytest.raises(nt.SolveError, match="the program reported"):
        check_reports({log: None}, [])
    check_reports({log: None}, [line.strip()[:9]])


@pytest.mark.parametrize("stream", ["sys.stdout", "sys.stderr", "listing"])
def test_a_run_that_gives_up_is_no_result(stream, tmp_path):
    script = (
        "import sys; listing = open('run.lst', 'w'); print('sag =', {a}, file=listing)\n"
        f"if {{a}} > 1: print('*ERROR: no convergence', file={stream})"
    )
    outputs = {"sag": {"file": "run.lst", "after": "sag"}}
    command = [sys.executable, "-S", "-c", script]
    model = ExternalProgram(command, ["a"], tmp_path, outputs=outputs)
    assert model([0.5]).values == {"sag": 0.5}
    with pytest.raises(nt.SolveError, match="reported '.ERROR: no convergence'"):
        model([2.0])
    lenient = ExternalProgram(command, ["a"], tmp_path, outputs=outputs, may_print="no convergence")
    assert lenient([2.0]).values == {"sag": 2.0}
