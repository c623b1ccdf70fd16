"""Values that are derived from the inputs by arithmetic. A formula is parsed, and never run."""

import ast
import keyword
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from nippas_torch._base.errors import InputError, SolveError
from nippas_torch._base.options import suggestion, table_of, text_of

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan")},
    "abs": abs,
    "min": min,
    "max": max,
}
_KEEPING_WHOLE = (
    operator.add,
    operator.sub,
    operator.mul,
    operator.neg,
    operator.pos,
    abs,
    min,
    max,
)
_ALLOWED = f"a formula has numbers, names, + - * / **, pi, and {', '.join(_FUNCTIONS)}"
_MOST_CHARACTERS = 1000
_MOST_STEPS = 200
_LARGEST_EXPONENT = 1000

#: A number, a name, or a function and its arguments.
_Term = float | str | tuple[Callable[..., float], list["_Term"]]


class Formula:
    """`numbers` are the names that it may use, and `labels` those that stand for texts."""

    def __init__(
        self, name: str, text: str, numbers: Collection[str], labels: Collection[str]
    ) -> None:
        self.name = name
        self.text = " ".join(text.split())
        self._where = f"derived.{name}"
        self._numbers = numbers
        self._labels = labels
        self.uses: set[str] = set()
        if len(self.text) > _MOST_CHARACTERS:
            raise self._refusal(f"it has more than {_MOST_CHARACTERS} characters; split it")
        # Python would refuse an input such as lambda, and respell one such as µ.
        odd = [one for one in numbers if keyword.iskeyword(one) or not one.isascii()]
        self._aliases = {f"_input_{number}_": one for number, one in enumerate(odd)}
        source = self.text
        for alias, one in self._aliases.items():
            source = re.sub(rf"(?<!\w){re.escape(one)}(?!\w)", alias, source)
        try:
            tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal(f"{self.text!r:.80} is no formula; {_ALLOWED}") from None
        steps = (ast.BinOp, ast.UnaryOp, ast.Call)
        if sum(isinstance(node, steps) for node in ast.walk(tree)) > _MOST_STEPS:
            raise self._refusal(f"it has more than {_MOST_STEPS} operations; split it")
        self._term = self._parsed(tree)

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self._where}: {cause}")

    def _shown(self, node: ast.expr) -> str:
        text = re.sub(r"_input_\d+_", lambda m: self._aliases.get(m[0], m[0]), ast.unparse(node))
        return repr(text[:80])

    def _parsed(self, node: ast.expr) -> _Term:
        match node:
            case ast.Constant(int() | float() as value) if not isinstance(value, bool):
                return value if abs(value) < 2**53 else self._constant(node, float, [value])
            case ast.Name(name):
                return self._named(self._aliases.get(name, name))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return self._applied(node, _OPERATORS[type(sign)], [left, right])
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return self._applied(node, _OPERATORS[type(sign)], [operand])
            case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
                takes_several = name in ("min", "max")
                if not arguments or takes_several != (len(arguments) > 1):
                    count = "two or more numbers" if takes_several else "one number"
                    raise self._refusal(f"{name} takes {count}, in {self._shown(node)}")
                return self._applied(node, _FUNCTIONS[name], arguments)
            case ast.BinOp(_, ast.BitXor()):
                raise self._refusal(f"write ** for the power in {self._shown(node)}")
        raise self._refusal(f"{self._shown(node)} is not allowed; {_ALLOWED}")

    def _named(self, name: str) -> _Term:
        if name in self._labels:
            raise self._refusal(f"{name!r} is a label, and no number")
        if name in self._numbers:
            self.uses.add(name)
            return name
        if name == "pi":
            return math.pi
        hint = suggestion(name, list(self._numbers))
        raise self._refusal(f"{name!r} is no input and no earlier formula; {hint}")

    def _applied(
        self, node: ast.expr, function: Callable[..., float], nodes: list[ast.expr]
    ) -> _Term:
        terms = [self._parsed(one) for one in nodes]
        exponent = terms[-1] if function is math.pow else None
        if isinstance(exponent, int | float) and abs(exponent) > _LARGEST_EXPONENT:
            raise self._refusal(
                f"the power {self._shown(node)} has an exponent beyond {_LARGEST_EXPONENT}"
            )
        if all(isinstance(one, int | float) for one in terms):
            return self._constant(node, function, terms)
        return function, terms

    def _constant(self, node: ast.expr, function: Callable[..., float], terms: list[Any]) -> float:
        try:
            return _finite(function(*terms))
        except (ArithmeticError, ValueError):
            raise self._refusal(f"{self._shown(node)} has no finite value") from None

    def is_whole(self, whole: Collection[str]) -> bool:
        """Tell whether the value is a whole number whenever the `whole` names are."""

        def holds(term: _Term) -> bool:
            if isinstance(term, tuple):
                return term[0] in _KEEPING_WHOLE and all(map(holds, term[1]))
            return isinstance(term, int) or term in whole

        return holds(self._term)

    def value(self, values: Mapping[str, Any]) -> float:
        def value_of(term: _Term) -> float:
            if isinstance(term, tuple):
                return _finite(term[0](*map(value_of, term[1])))
            return float(values[term] if isinstance(term, str) else term)

        try:
            return value_of(self._term)
        except (ArithmeticError, ValueError):
            point = ", ".join(f"{name} = {values[name]:.6g}" for name in sorted(self.uses))
            raise SolveError(
                f"{self._where} = {self.text!r:.200} has no finite value at {point}"
            ) from None


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise OverflowError
    return value


def formulas_of(given: Any, numbers: Collection[str], labels: Collection[str]) -> list[Formula]:
    """Each formula may use those before it."""
    found: list[Formula] = []
    known = list(numbers)
    for name, text in table_of(given, "derived").items():
        if name in (*known, *labels, "parameters"):
            raise InputError(f"derived.{name}: that name is taken by an input or a constant")
        found.append(Formula(name, text_of(text, f"derived.{name}"), [*known], labels))
        known.append(name)
    return found
