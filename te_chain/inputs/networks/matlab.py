"""Works out the values in a MATPOWER case file without running it.

It knows assignments, arithmetic, indexing and a few functions. Anything else is refused, since a
statement that is skipped could be the one that converts the units.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from te_chain.core.errors import InputError
from te_chain.inputs.limits import MAX_BRANCHES, MAX_NESTING
from te_chain.inputs.messages import quoted
from te_chain.inputs.networks.assemble import check_size
from te_chain.inputs.networks.matlab_tokens import Token, tokens

Matrix: TypeAlias = NDArray[np.float64]
Value: TypeAlias = Matrix | str | list[Any]

_MAX_CELLS = 20_000_000  # in all the values that a file computes
_MAX_TOKENS = 3_000_000

_FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    **{name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "abs", "exp", "log")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}


def _numbered(names: str, numbers: list[int]) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# What MATPOWER's index functions return, in the order that they return it.
_INDICES = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q "
        "MU_VMAX MU_VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST "
        "ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN PC1 PC2 "
        "QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
}


def evaluate(text: str, place: object) -> dict[str, Value]:
    """The fields of the case that the file defines."""
    parser = _Parser(text, place)
    with np.errstate(all="ignore"):
        return parser.case()


class _Parser:
    def __init__(self, text: str, place: object) -> None:
        self.text, self.place = text, place
        self.tokens = tokens(text)
        self.token, self.following = next(self.tokens), next(self.tokens)
        self.values: dict[str, Value] = {}
        self.depth = self.cells = self.count = 0
        self.line = 1

    def error(self, cause: str = "this statement is not understood") -> InputError:
        source = self.text.split("\n")[self.line - 1].strip()
        return InputError(f"{self.place}, line {self.line}: {cause}: {quoted(' '.join(source.split()))}")

    def take(self, *expected: str) -> Token:
        token = self.token
        self.line, self.count = token.line, self.count + 1
        if token.kind == "end of file":
            raise self.error("the file ends in the middle of a statement")
        if expected and token.text not in expected and (token.kind != "name" or expected != ("name",)):
            raise self.error()
        if self.count > _MAX_TOKENS:
            raise self.error(f"the file is past the limit of {_MAX_TOKENS:,} symbols")
        self.token, self.following = self.following, next(self.tokens)
        return token

    def skip(self, *texts: str) -> bool:
        return self.token.text in texts and bool(self.take())

    def case(self) -> dict[str, Value]:
        struct, ended = "mpc", False
        while self.token.kind != "end of file":
            if self.skip("\n", ";", ","):
                continue
            self.line = self.token.line
            if not self.values and self.skip("function"):
                struct = self.signature()
            elif self.skip("end", "endfunction", "return"):
                ended = True
            elif ended:
                raise self.error("this statement comes after the end of the case")
            else:
                self.statement()
            self.take("\n", ";", ",")
        prefix = f"{struct}."
        return {
            name.removeprefix(prefix): value for name, value in self.values.items() if name.startswith(prefix)
        }

    def signature(self) -> str:
        bracket = self.skip("[")
        struct = self.take("name").text
        if bracket and not self.skip("]"):
            raise self.error("this is a case in MATPOWER's format 1; save it again with savecase")
        self.take("=")
        while self.token.text not in ("\n", ";", "(", ","):  # a file's name is not always a valid function's
            self.take()
        if self.skip("("):
            self.take(")")
        return struct

    def statement(self) -> None:
        if self.skip("define_constants"):
            self.values |= {name: _scalar(at) for each in _INDICES.values() for name, at in each.items()}
        elif self.skip("["):
            names = []
            while not self.skip("]"):
                names.append(self.take().text if self.token.text == "~" else self.take("name").text)
                self.skip(",")
            self.take("=")
            indices = _INDICES[self.take(*_INDICES).text]
            self.values |= {name: _scalar(at) for name, at in zip(names, indices.values(), strict=False)}
        elif self.following.text == "=":
            name = self.take("name").text
            self.take("=")
            self.values[name] = whole = self.sum(False)
            if name.endswith(".bus"):  # before the rest of a huge file is read
                check_size(self.place, len(whole))
            if any(other.startswith(f"{name}.") for other in self.values):
                raise self.error()
        elif self.token.text in self.values:
            name = self.take().text
            target = self.numeric(self.values[name]).copy()
            where = self.subscripts(target)
            self.take("=")
            value = self.numeric(self.sum(False))
            if value.size != 1 and value.shape != target[where].shape:
                raise self.error("the two sides differ in size")
            target[where] = value
            self.values[name] = target
        else:
            raise self.error()

    def numeric(self, value: Value) -> Matrix:
        if not isinstance(value, np.ndarray):
            raise self.error("text stands where a number should")
        self.spend(value.size)
        return value

    def spend(self, cells: float) -> None:
        self.cells += int(cells)
        if self.cells > _MAX_CELLS:
            raise self.error(f"the file computes more than the limit of {_MAX_CELLS:,} numbers")

    def apply(self, operator: str, left: Value, right: Value) -> Matrix:
        first, second = self.numeric(left), self.numeric(right)
        scalars = first.size == 1, second.size == 1
        # Without a dot, these are matrix algebra unless the right operands are single numbers.
        elementwise = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(operator, True)
        if not elementwise or not (any(scalars) or first.shape == second.shape):
            raise self.error("matrix algebra is not supported")
        result: Matrix = _OPERATORS[operator[-1]](first, second)
        return result

    def sum(self, in_matrix: bool) -> Value:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(f"it is nested deeper than the limit of {MAX_NESTING}")
        value = self.product(in_matrix)
        # In a matrix, `1 -2` is two numbers and `1 - 2` is one.
        while self.token.text in ("+", "-") and not (
            in_matrix and self.token.spaced and not self.following.spaced
        ):
            value = self.apply(self.take().text, value, self.product(in_matrix))
        self.depth -= 1
        return value

    def product(self, in_matrix: bool) -> Value:
        value = self.signed(self.power, in_matrix)
        while self.token.text in ("*", "/", ".*", "./"):
            value = self.apply(self.take().text, value, self.signed(self.power, in_matrix))
        return value

    def signed(self, operand: Callable[[bool], Value], in_matrix: bool) -> Value:
        negative = False
        while self.token.text in ("+", "-"):
            negative ^= self.take().text == "-"
        value = operand(in_matrix)
        return -self.numeric(value) if negative else value

    def power(self, in_matrix: bool) -> Value:
        value = self.atom(in_matrix)
        while self.token.text in ("^", ".^"):
            value = self.apply(self.take().text, value, self.signed(self.atom, in_matrix))
        return value

    def atom(self, in_matrix: bool) -> Value:
        token = self.take()
        if token.kind == "number" and (self.token.kind not in ("name", "number") or self.token.spaced):
            return _scalar(float(token.text))
        if token.kind == "text":
            return token.text[1:-1].replace("''", "'")
        if token.text == "(":
            value = self.sum(False)
            self.take(")")
            return value
        if token.text == "[":
            return self.matrix()
        if token.text == "{":
            return [item for _, row in self.rows("}") for item in row]
        called = self.token.text == "(" and not (in_matrix and self.token.spaced)
        if token.text in self.values:
            if not called:
                return self.values[token.text]
            matrix = self.numeric(self.values[token.text])
            return np.asarray(matrix[self.subscripts(matrix)], dtype=np.float64)
        if token.text in _FUNCTIONS and called:
            return _FUNCTIONS[token.text](self.numeric(self.atom(False)))
        if token.text in _CONSTANTS:
            return _scalar(_CONSTANTS[token.text])
        raise self.error(
            f"{quoted(token.text)} is not understood" if token.text != "\n" else "it is cut short"
        )

    def rows(self, closer: str) -> Iterator[tuple[int, list[Any]]]:
        row: list[Any] = []
        while True:
            if self.token.kind == "row":
                yield self.token.line, list(map(float, self.take().text.split()))
            elif self.token.text in (";", "\n", closer):
                token = self.take()
                if row:
                    yield token.line, row
                if token.text == closer:
                    return
                row = []
            else:
                value = self.sum(True)
                if closer == "]" and self.numeric(value).size != 1:
                    raise self.error("a matrix inside a matrix is not supported")
                row.append(value.item() if isinstance(value, np.ndarray) and value.size == 1 else value)
                if not (self.skip(",") or self.token.spaced or self.token.text in (";", "\n", closer)):
                    raise self.error()

    def matrix(self) -> Matrix:
        rows: list[list[float]] = []
        for self.line, row in self.rows("]"):  # noqa: B020 - an error names the row's line
            if rows and len(row) != len(rows[0]):
                raise self.error(f"this row has {len(row)} numbers, and the first has {len(rows[0])}")
            if len(rows) == MAX_BRANCHES:
                raise self.error(f"the matrix has more than the limit of {MAX_BRANCHES:,} rows")
            rows.append(row)
        return np.array(rows, dtype=float).reshape(len(rows), -1 if rows else 0)

    def subscripts(self, matrix: Matrix) -> tuple[Any, ...]:
        self.take("(")
        rows = self.subscript(matrix.shape[0])
        self.take(",")
        columns = self.subscript(matrix.shape[1])
        self.take(")")
        self.spend(len(rows) * len(columns))
        return np.ix_(rows, columns)

    def subscript(self, size: int) -> NDArray[np.int64]:
        if self.skip(":"):
            return np.arange(size)
        ends = [_scalar(size) if self.skip("end") else self.numeric(self.sum(False))]
        if self.skip(":"):
            ends.append(_scalar(size) if self.skip("end") else self.numeric(self.sum(False)))
        places = np.concatenate([end.ravel(order="F") for end in ends])
        valid = np.all((places >= 1) & (places <= size) & (places == np.floor(places)))
        if not valid or (len(ends) == 2 and any(end.size != 1 for end in ends)):
            raise self.error("an index is outside the matrix")
        whole = places.astype(np.int64) - 1
        return np.arange(whole[0], whole[1] + 1) if len(ends) == 2 else whole


def _scalar(number: float) -> Matrix:
    return np.array([[number]], dtype=float)
