"""Templates, commands and folders of outside programs."""

import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import run, start_python

import nippas_torch as nt
from nippas_torch.models import ExternalProgram

SPACE = nt.Box({"a": (1 / 3, 2 / 3)})
ECHO = {"commands": "cp deck result", "outputs": {"u": {"file": "result", "after": "a ="}}}


def program(folder, deck="a = {{a}}\n", names=("a",), **options):
    (folder / "deck").write_bytes(deck if isinstance(deck, bytes) else deck.encode())
    return ExternalProgram(names=names, base=folder, **{"files": "deck", **ECHO, **options})


def written(folder, model, z):
    return (folder / "work" / model(z).info["folder"] / "deck").read_bytes()


@pytest.mark.parametrize("encoding", ["utf-16-be", "utf-16-le", "cp1252"])
def test_a_deck_in_another_encoding_needs_its_name(encoding, tmp_path):
    deck = "* Größe\na = {{ Höhe }}\nb = {{b}}\n"
    with pytest.raises(nt.InputError, match="`encoding`"):
        program(tmp_path, deck.encode(encoding), ["Höhe", "b"])
    model = program(tmp_path, deck.encode(encoding), ["Höhe", "b"], encoding=encoding)
    assert written(tmp_path, model, [0.25, 0.5]) == "* Größe\na = 0.25\nb = 0.5\n".encode(encoding)


def test_bytes_of_another_code_page_stay_without_its_name(tmp_path):
    model = program(tmp_path, "* Größe\na = {{a}}\n".encode("cp1252"))
    assert written(tmp_path, model, [0.25]) == "* Größe\na = 0.25\n".encode("cp1252")


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le"])
def test_a_log_in_another_encoding_is_not_taken_for_a_good_one(encoding, tmp_path):
    log = "Rechnung mit Fehlern: ungültig\n".encode(encoding)
    options = {"logs": "run.log", "must_not_print": "ungültig"}
    (tmp_path / "source").write_bytes(log)
    options |= {"commands": [ECHO["commands"], f"cp {tmp_path / 'source'} run.log"]}
    with pytest.raises(nt.SolveError, match="run.log, row 1: .* `encoding`"):
        program(tmp_path, **options)([0.25])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_every_other_byte_of_a_deck_stays(encoding, end, tmp_path):
    text = f"* Größe in µm {{{{1, 2}}}} {{x}}\t{end}a = %s{end}{end}last \x1a"
    model = program(tmp_path, (text % "{{ Höhe }}").encode(encoding), ["Höhe"])
    assert written(tmp_path, model, [0.25]) == (text % "0.25").encode(encoding)
    assert model([0.25]).values == {"u": 0.25}


@pytest.mark.parametrize(
    ("form", "value", "text"),
    [
        ("", 8.123456789012345e-05, "8.12345678901e-05"),
        ("", 200, "200.0"),
        ("", 1e-7, "1.0e-07"),
        (":10.3e", 1234.56, " 1.235e+03"),
        (":.2D", 1234.56, "1.23D+03"),
        (":8", -210345.678, "-210346."),
        (":8", 7.85123e-9, "7.851e-9"),
        (":<6", 2.5, "2.5   "),
        (":3d", 16, " 16"),
    ],
)
def test_formats(form, value, text, tmp_path):
    model = program(tmp_path, f"a = {{{{a{form}}}}}")
    assert written(tmp_path, model, [value]).decode() == f"a = {text}"


@given(st.floats(-1e200, 1e200).filter(lambda x: abs(x) > 1e-200))
def test_the_default_number_is_short_and_close(value):
    from nippas_torch.models._outside.templates import Field

    text = Field("a", "", "").text(value)
    assert len(text) < 20
    assert float(text) == pytest.approx(value, rel=1e-11, abs=0)


@pytest.mark.parametrize(
    ("deck", "options", "words"),
    [
        ("a = {{A}}", {}, "deck, line 1: {{A}} is none of the inputs; did you mean 'a'"),
        ("a = 1", {}, "'a' stands in no file"),
        ("a = {{a}} {{a}", {}, "two braces"),
        ("a = {{a:E12.4}}", {}, "no known format"),
        ("a = {{a:5.3e}}", {}, "overflows its width of 5"),
        ("a = {{a:.2f}}", {}, "rounds a by up to"),
        ("{{a}}", {"commands": "cat deck | sort"}, "needs a shell"),
        ("{{a}}", {"commands": "cat deck > ../x"}, "inside the solve's folder"),
        ("{{a}}", {"commands": "no-such-solver deck"}, "not found"),
        ("{{a}}", {"files": "dekc"}, "did you mean 'deck'"),
        ("{{a}}", {"outputs": {"u": {"file": "deck"}}}, "is a result"),
        ("{{a}}", {"keep": "fail"}, "did you mean 'failed'"),
    ],
)
def test_slips_are_refused_before_any_solve(deck, options, words, tmp_path):
    with pytest.raises(nt.InputError, match=words):
        nt.Study(program(tmp_path, deck, **options), SPACE)
    assert not (tmp_path / "work").exists()


def test_the_fit_uses_the_value_that_was_written(tmp_path):
    study = nt.Study(program(tmp_path, "a = {{a:.3f}}\nb = {{a}}"), SPACE)
    result = study.run(6, progress=False)
    assert study.points.equal(study.outputs)
    assert study.points.min() > 1 / 3
    assert result.surrogate([0.4444444]).item() == pytest.approx(0.4444444, abs=1e-12)
    assert not any("operator" in note or "reduced" in note for note in result.notes)


def test_an_argument_takes_a_format_and_stays_text(tmp_path):
    model = ExternalProgram(["sh", "-c", 'echo "[$0]" > output.json', "{a:.3g}"], ["a"], tmp_path)
    assert model([1 / 3]).values.tolist() == [0.333]
    model = program(tmp_path, commands=["echo '$(touch x) a = {{a}}' > one", "cat < one > result"])
    assert model([0.5]).values == {"u": 0.5}
    assert not list(tmp_path.rglob("x"))


def test_a_folder_is_copied_without_stale_results_and_links(tmp_path):
    case = tmp_path / "case"
    (case / "empty").mkdir(parents=True)
    (tmp_path / "mesh").write_bytes(mesh := bytes(range(256)) + b"{{b}}")
    (case / "mesh").symlink_to(tmp_path / "mesh")
    (case / "result").write_text("a = 7")
    (case / "go").write_text(
        "#!/bin/sh\necho >> mesh; test {{a}} = 0.5 && echo a = 1 > result; true"
    )
    (case / "go").chmod(0o755)
    model = program(tmp_path, files="case/", commands="./go")
    assert (tmp_path / "work" / model([0.5]).info["folder"] / "empty").is_dir()
    assert (tmp_path / "mesh").read_bytes() == mesh
    with pytest.raises(nt.SolveError, match="did not write result"):
        model([0.6])


def test_a_changed_deck_is_named_and_a_moved_one_is_not(tmp_path):
    model = program(tmp_path)
    study = nt.Study(model, SPACE, tmp_path / "study")
    study.run(2, progress=False)
    (tmp_path / "moved").mkdir()
    assert run(program(tmp_path / "moved"), SPACE, 3, directory=tmp_path / "study").solves == 3
    changed = program(tmp_path, "a = 1{{a}}")
    with pytest.raises(nt.ModelError, match="deck was changed while the study ran"):
        study.run(4, progress=False)
    with pytest.raises(nt.StorageError, match="the file 'deck' has other content"):
        nt.Study(changed, SPACE, tmp_path / "study")


@pytest.mark.parametrize(("keep", "kept"), [("all", range(1, 7)), ("failed", None), ("none", [])])
def test_folders_are_numbered_and_cleaned_and_the_log_is_checked(keep, kept, tmp_path):
    commands = ["cp deck result", "cat deck"]
    model = program(
        tmp_path, commands=commands, must_not_print="a = 0.3", must_print="a =", keep=keep
    )
    study = nt.Study(model, SPACE)
    with ThreadPoolExecutor(2) as pool:
        study.run(6, executor=pool, progress=False)
    frame = study.to_frame()
    assert (frame["failure"].notna() == (frame["a"] < 0.4)).all()
    assert study.failures[0].details == ""
    kept = frame.index[frame["failure"].notna()] if kept is None else kept
    folders = sorted((tmp_path / "work").glob("solve-*"))
    assert [folder.name for folder in folders] == [f"solve-{n:06d}" for n in kept]
    for number, folder in zip(kept, folders, strict=True):
        assert float((folder / "result").read_text()[3:]) == frame["a"][number]


@pytest.mark.slow
def test_a_result_that_was_finished_when_the_study_was_killed_is_picked_up(tmp_path):
    script = "echo >> ../../calls; while test ! -e ../../go; do sleep 0.05; done; cp deck result"
    options = {"commands": [["sh", "-c", script]], "outputs": ECHO["outputs"], "files": "deck"}
    model = program(tmp_path, **options)
    code = (
        "import nippas_torch as nt; from nippas_torch.models import ExternalProgram as E\n"
        f"nt.Study(E(names=['a'], **{options}), nt.Box({{'a': (1 / 3, 2 / 3)}}), 'study').run(1)"
    )
    process = start_python("-c", code, cwd=tmp_path)

    def wait_for(pattern):
        deadline = time.monotonic() + 120
        while not list(tmp_path.glob(pattern)) and time.monotonic() < deadline:
            time.sleep(0.05)

    wait_for("calls")
    process.send_signal(signal.SIGSTOP)
    (tmp_path / "go").touch()
    wait_for("work/*/.finished")
    process.kill()
    process.communicate()
    study = nt.Study(model, SPACE, tmp_path / "study")
    assert len(study.points) == 0
    study.run(2, progress=False)
    assert (tmp_path / "calls").read_text() == "\n\n"
    torch.testing.assert_close(study.outputs, study.points)
    assert sorted(os.listdir(tmp_path / "work")) == ["solve-000001", "solve-000002"]


def test_a_crash_and_a_time_limit_are_failures_of_a_study(tmp_path):
    for line, words in (("kill -SEGV $$", "signal 11"), ("sleep 77.7", "timed out after 0.3 s")):
        with pytest.raises(nt.SolveError, match=words) as caught:
            run(program(tmp_path, commands=[["sh", "-c", line]], timeout=0.3), SPACE, 1)
        assert "Traceback" not in str(caught.value)
    time.sleep(0.2)
    assert ["sleep", "77.7"] not in [
        one.info["cmdline"] for one in psutil.process_iter(["cmdline"])
    ]


def test_a_script_beside_the_deck_must_be_copied(tmp_path):
    (tmp_path / "post.py").write_text("")
    with pytest.raises(nt.InputError, match="add it to `files`"):
        program(tmp_path, commands=[[sys.executable, "post.py"]])
