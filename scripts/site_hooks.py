"""Fits the manual, whose links work in a checkout, to the site that `make docs` builds."""

import importlib
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
PACKAGES = ("nippas_torch", "nippas_torch.models", "nippas_torch.trainers")


def on_files(files: Files, config: Any) -> Files:
    for source in ("README.md", "CHANGELOG.md", "CONTRIBUTING.md"):
        page = source.replace("README", "index")
        content = (ROOT / source).read_text().replace("](docs/", "](")
        files.append(File.generated(config, page, content=content))
    for pattern in ("*.py", "*/*.py", "*/*.toml", "*/*.inp"):
        for path in (ROOT / "examples").glob(pattern):
            name = path.relative_to(ROOT).as_posix()
            files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "reference.md":
        for package in PACKAGES:
            names = importlib.import_module(package).__all__
            markdown += f"\n## {package}\n\n" + "".join(f"::: {package}.{n}\n\n" for n in names)
    return re.sub(r"\]\(\.\./((\.\./)*examples/)", r"](\1", markdown)


class Verbatim(griffe.Extension):
    """Keeps a docstring's list of arguments and its example from running together as prose."""

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring is not None:
            prose, prompt, example = obj.docstring.value.partition(">>> ")
            prose = re.sub(r"(?m)^(\w+(?:, \w+)*): ", r"- **\1**: ", prose)
            obj.docstring.value = prose + (f"\n```\n{prompt}{example}\n```" if prompt else "")
