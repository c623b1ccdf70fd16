"""Text with places for inputs, such as {{load}} or {{load:10.4e}}. All other bytes stay."""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from nippas_torch._base.errors import InputError
from nippas_torch._base.options import suggestion
from nippas_torch._tables.cells import NUMBER_IN_TEXT

_DOUBLE = r"\{\{[ \t]*(NAMED[^{}:\r\n]+?)[ \t]*(?::([^{}\r\n]*))?\}\}"
_SINGLE = r"\{(NAMED[^{}:\r\n]+)(?::([^{}\r\n]*))?\}"
_LIKE_A_FORMULA = re.compile(r"(?=.*[-+*/^(])[\w .+\-*/^]*(?:\([\w .,+\-*/^()]*)?")
_LIKE_A_NAME = re.compile(r"[^\W\d][\w .\-]*")
_FORMAT = re.compile(r"(?:.?[<>^])?[+\- ]?#?0?(?P<width>\d*)(?P<rest>(?:\.\d+)?[eEfFgGdD]?)")
# With sign and exponent these fill 19 characters, and some programs read only 20.
_DIGITS = 12


@dataclass(frozen=True)
class Field:
    """A place for the input `name`. `form` is a format, or None for all digits."""

    name: str
    form: str | None
    where: str

    def text(self, value: float) -> str:
        if self.form is None:
            return repr(value)
        parts = _FORMAT.fullmatch(self.form)
        assert parts is not None
        width = int(parts["width"] or 0)
        rest = parts["rest"]
        if rest == "d":
            text = format(round(value), self.form)
        elif rest.endswith("D"):
            text = format(value, self.form[:-1] + "E").replace("E", "D")
        elif rest:
            text = format(value, self.form)
        else:
            text = _fitted(value, width) if width else _with_point(f"{value:.{_DIGITS}g}")
            text = text.ljust(width) if "<" in self.form else text.rjust(width)
        if len(text) > width > 0:
            raise InputError(
                f"{self.where}: {self.name} = {text} overflows its width of {width}; write "
                f"{{{{{self.name}:{width}}}}} for as many digits as fit"
            )
        return text

    def label(self, text: str) -> str:
        """Return text as it is, padded to the width if there is one."""
        parts = _FORMAT.fullmatch(self.form or "")
        assert parts is not None
        width = int(parts["width"] or 0)
        if len(text) > width > 0:
            raise InputError(f"{self.where}: {self.name} = {text} overflows its width of {width}")
        return text.rjust(width) if ">" in (self.form or "") else text.ljust(width)

    def written(self, value: float) -> float:
        """Return the value that a program reads."""
        return float(re.sub(r"[^\d.eE+-]", "", self.text(value).replace("D", "E")))


def _with_point(text: str) -> str:
    """Fixed-format readers scale a number without a point, or take it for an integer."""
    digits, mark, exponent = text.partition("e")
    return text if "." in digits else f"{digits}.0{mark}{exponent}"


def _fitted(value: float, width: int) -> str:
    """Return the closest number that fits in the width, or else the shortest."""
    texts = []
    for digits in range(_DIGITS):
        mantissa, _, exponent = f"{value:#.{digits}e}".partition("e")
        texts += [f"{value:#.{digits}f}", f"{mantissa}e{int(exponent)}"]
    fitting = [text for text in texts if len(text) <= width] or [min(texts, key=len)]
    return min(fitting, key=lambda text: (abs(float(text) - value), len(text)))


class Template:
    """`where` names the text in messages. An argument also takes {name}, with all digits."""

    def __init__(
        self,
        text: str,
        where: str,
        names: Collection[str],
        integers: Collection[str] = (),
        *,
        is_argument: bool = False,
    ) -> None:
        self._pieces: list[str | Field] = []
        pattern = _DOUBLE + (f"|{_SINGLE}" if is_argument else "")
        line = 1
        # A colon starts the format, unless it is part of a name.
        with_colon = sorted((name for name in names if ":" in name), key=len, reverse=True)
        pattern = pattern.replace("NAMED", "".join(f"{re.escape(name)}|" for name in with_colon))
        end = counted = 0
        for match in re.finditer(pattern, text):
            is_double = match[1] is not None
            name, form = (match[1], match[2] or "") if is_double else (match[3], match[4])
            line += len(re.findall(r"\r\n?|\n", text[counted : match.start()]))
            counted = match.start()
            name = _readable(name)
            place = where if is_argument else f"{where}, line {line}"
            is_valid = form is None or _FORMAT.fullmatch(form.strip()) is not None
            if is_double and "\ufffd" in name:
                raise InputError(
                    f"{place}: {name!r} has letters of another code page; name the file's "
                    "`encoding`, such as cp1252"
                )
            if name not in names:
                uses_input = not set(re.findall(r"\w+", name)).isdisjoint(names)
                if is_double and uses_input and _LIKE_A_FORMULA.fullmatch(name):
                    raise InputError(
                        f"{place}: {match[0]} is none of the inputs; give a formula a name under "
                        "[derived], or in derived=, and write that name here"
                    )
                is_meant = form is None and name.isidentifier()
                if is_meant or (is_double and not is_argument and _LIKE_A_NAME.fullmatch(name)):
                    hint = suggestion(name, [one for one in names if one != "parameters"])
                    raise InputError(f"{place}: {match[0]} is none of the inputs; {hint}")
                continue
            if not is_valid and not is_double:
                continue
            if not is_valid:
                raise InputError(
                    f"{place}: {match[0]} has no known format; write one such as 10.4e or 8.3f, "
                    "or a width alone"
                )
            form = form and form.strip()
            if name in integers and (form or "0").isdecimal():
                form = f"{form or ''}d"
            self._pieces += [text[end : match.start()], Field(name, form, place)]
            end = match.end()
        self._pieces.append(text[end:])
        for piece in self._pieces if not is_argument else ():
            broken = r"\{\{\s*(\w+)(?::[^{}\s]*)?\}?|\{(\w+)(?::[^{}\s]*)?\}\}"
            for match in re.finditer(broken, piece) if isinstance(piece, str) else ():
                if (match[1] or match[2]) in names:
                    raise InputError(f"{where}: {match[0]} needs two braces on each side")

    @property
    def fields(self) -> list[Field]:
        return [piece for piece in self._pieces if isinstance(piece, Field)]

    def _texts(self, values: Mapping[str, float | str]) -> Iterator[str]:
        for piece in self._pieces:
            if isinstance(piece, str):
                yield piece
            else:
                value = values[piece.name]
                yield piece.label(value) if isinstance(value, str) else piece.text(value)

    def filled(self, values: Mapping[str, float | str]) -> str:
        return "".join(self._texts(values))

    def written_in(self, text: str) -> list[tuple[Field, str]] | None:
        """Return what stands in each field, if the text is this one but for its fields.

        A field that the text has unfilled too is left out.
        """
        found = []
        place = 0
        pieces = [*self._pieces, ""]
        for piece, following in itertools.pairwise(pieces):
            if isinstance(piece, str):
                if not text.startswith(piece, place):
                    return None
                place += len(piece)
                continue
            name = re.escape(piece.name)
            form = re.escape(piece.form or "")
            unfilled = rf"\{{\{{? *{name} *:?{form}\}}\}}?"
            ahead = re.escape(str(following)[:40])
            filled = rf" *({NUMBER_IN_TEXT}|[^{{}}\r\n]+?) *?"
            pattern = re.compile(f"(?:{unfilled}|{filled})(?={ahead})")
            if (match := pattern.match(text, place)) is None:
                return None
            found += [(piece, match[1].strip())] if match[1] else []
            place = match.end()
        return found if place == len(text) else None

    def filled_lines(self, values: Mapping[str, float | str]) -> dict[str, str]:
        """Return the lines that hold an input, by where they are."""
        lines = re.split(r"\r\n?|\n", self.filled(values))
        return {
            field.where: _readable(lines[int(field.where.rpartition(" ")[2]) - 1])
            for field in self.fields
        }


def _readable(text: str) -> str:
    """Show the bytes that are not of a file's encoding as U+FFFD."""
    return text.encode(errors="surrogateescape").decode(errors="replace")
