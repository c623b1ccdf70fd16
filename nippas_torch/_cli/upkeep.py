"""The commands that look after a stored study's solves: status, retry and discard."""

import json
from argparse import Namespace
from typing import Any

from nippas_torch._base.errors import InputError
from nippas_torch._cli.output import print_table
from nippas_torch._cli.values import typed_point
from nippas_torch._spaces.space import domain_of
from nippas_torch._study.study import Study, ledger_of

_MOST_OUTPUTS = 6


def status(options: Namespace) -> None:
    study = Study.open(options.directory)
    ledger = ledger_of(study)
    names = study.space.names
    notation = domain_of(study.space).notation
    solves: list[dict[str, Any]] = []
    for number, record in zip(ledger.numbers, ledger.records, strict=True):
        output = [] if record.output is None else record.output[:_MOST_OUTPUTS].tolist()
        point = notation.by_name(record.point.tolist())
        solves.append({"solve": number, "inputs": point, "outputs": output, "cause": record.cause})
        solves[-1]["folder"] = record.info.get("folder")
    pending = [notation.by_name(point) for point in study.pending.tolist()]
    if options.json:
        print(json.dumps({"solves": solves, "pending": pending}, indent=2, default=str))
        return
    print(f"{len(study.points)} solve(s), {len(study.failures)} failure(s), {len(pending)} pending")
    for number, level in enumerate(study._levels[:-1], 1):
        folder = ledger_of(level).directory
        solved = f"{len(level.points)} solve(s)"
        print(
            f"Level {number}: {solved}, {len(level.failures)} failure(s), in "
            f"{folder and folder.path}"
        )
    count = max((len(one["outputs"]) for one in solves), default=0)
    header = [
        "solve",
        *names,
        *ledger.column_names[:count],
        "state",
    ]
    has_folders = any(isinstance(one["folder"], str) for one in solves)
    if has_folders:
        header.append("folder")
    rows = []
    for one in [*solves, *({"solve": "-", "inputs": point, "outputs": []} for point in pending)]:
        cells = [
            f"{value:.7g}" if isinstance(value, float) else str(value)
            for value in [*one["inputs"].values(), *one["outputs"]]
        ]
        state = (
            f"failed: {one['cause']}".partition("\n")[0]
            if one.get("cause")
            else "done"
            if one["outputs"]
            else "pending"
        )
        rows.append([str(one["solve"]), *cells, *[""] * (count - len(one["outputs"])), state])
        if has_folders:
            rows[-1].append(str(one.get("folder") or ""))
    print_table([header, *rows])


def retry(options: Namespace) -> None:
    count = Study.open(options.directory).retry_failures()
    print(f"Set {count} failure(s) aside. The next `run` or `ask` takes their points first.")


def discard(options: Namespace) -> None:
    study = Study.open(options.directory)
    ledger = ledger_of(study)
    if bool(options.solve) == bool(options.at):
        raise InputError("name the solves either with --solve N ... or with --at name=value ...")
    if options.at:
        count = study.discard(
            [typed_point(texts, domain_of(study.space).notation) for texts in options.at]
        )
    else:
        with ledger.writing():
            if unknown := sorted(set(options.solve) - set(ledger.numbers)):
                raise InputError(f"there is no solve {unknown[0]}; `nippas status` lists them")
            ledger.set_aside(sorted(set(options.solve)))
        count = len(set(options.solve))
    print(f"Set {count} solve(s) aside, in {options.directory / 'discarded'}.")
