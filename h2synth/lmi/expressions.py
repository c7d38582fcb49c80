"""Matrices that are affine in a program's variables, and inequalities laid out in blocks."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from h2synth.core.arrays import Array, as_matrix
from h2synth.core.errors import InputError
from h2synth.core.linalg import identity, spans, symmetrize
from h2synth.lmi.program import Inequality, Key, Product, Values, Weighted

NOT_AFFINE = "A product of two variables is not linear. Write it as a block matrix, by a Schur complement."


class Term(NamedTuple):
    """left X right, or left X' right. With a ``basis``, X is a sum of those symmetric matrices."""

    key: Key
    left: Array
    right: Array
    transposed: bool = False
    basis: Array | None = None

    @property
    def T(self) -> "Term":
        return Term(self.key, self.right.mT, self.left.mT, not self.transposed, self.basis)

    def between(self, left: Array, right: Array) -> "Term":
        return Term(self.key, left, right, self.transposed, self.basis)

    def times(self, factor: Any) -> "Term":
        """Scale the factor on the left of X itself, so that terms with the same other one can merge."""
        if self.transposed:
            return self.between(self.left, factor * self.right)
        return self.between(factor * self.left, self.right)

    def at(self, value: Array) -> Array:
        X = value if self.basis is None else np.tensordot(value, self.basis, 1)
        return self.left @ (X.T if self.transposed else X) @ self.right

    def coefficients(self) -> Array:
        """Return each entry's derivatives by the variable's entries, whose axes come last."""
        if self.basis is not None:
            return np.moveaxis(self.left @ self.basis @ self.right, 0, 2)
        return np.einsum("ib,aj->ijab" if self.transposed else "ia,bj->ijab", self.left, self.right)


@attrs.frozen(eq=False, repr=False)
class Expression:
    """A constant matrix plus terms in the variables. It takes +, -, *, /, @, .T, indices and trace().

    With one more axis in front, it stands for the same expression of several agents.
    """

    constant: Array
    terms: tuple[Term, ...] = ()
    # NumPy then leaves ``array @ expression`` to this class.
    __array_ufunc__ = None

    @classmethod
    def of_variable(cls, key: Key, *shape: int) -> "Expression":
        return cls(np.zeros(shape), (Term(key, identity(shape[-2]), identity(shape[-1])),))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape[-2:]

    @property
    def T(self) -> "Expression":
        return Expression(self.constant.mT, tuple(term.T for term in self.terms))

    def trace(self) -> "Expression":
        return sum((self[k, k] for k in range(len(self.constant))), Expression(np.zeros((1, 1))))

    def at(self, values: Values) -> Array:
        return sum((term.at(values[term.key]) for term in self.terms), self.constant)

    def __getitem__(self, index: Any) -> "Expression":
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        left, right = (np.atleast_2d(np.eye(size)[k]) for size, k in zip(self.shape, (rows, columns)))
        return left @ self @ right.T

    def __add__(self, other: Any) -> "Expression":
        if isinstance(other, int | float) and other == 0:
            return self
        other = as_expression(other)
        if other.shape != self.shape:
            raise InputError(f"Matrices of shapes {self.shape} and {other.shape} cannot be added.")
        return Expression(self.constant + other.constant, self.terms + other.terms)

    def __neg__(self) -> "Expression":
        return -1.0 * self

    def __sub__(self, other: Any) -> "Expression":
        return self + (-other if isinstance(other, Expression | int | float) else -_constant(other))

    def __rsub__(self, other: Any) -> "Expression":
        return -self + other

    def __mul__(self, other: Any) -> "Expression":
        """Multiply by a number; or, if this is 1 x 1, by a matrix."""
        if isinstance(other, int | float | np.integer):
            return Expression(other * self.constant, tuple(term.times(other) for term in self.terms))
        matrix = _constant(other)
        if self.shape != (1, 1):
            raise InputError("* needs a number on one side. For a matrix product, write @.")
        columns = zip(matrix.T, np.eye(matrix.shape[1]))
        return sum((a[:, None] @ self @ b[None] for a, b in columns), Expression(0 * matrix))

    def __truediv__(self, number: float) -> "Expression":
        return self * (1 / number)

    def __matmul__(self, other: Any) -> "Expression":
        matrix = _constant(other)
        _require_product(self.shape, matrix.shape)
        terms = [term.between(term.left, term.right @ matrix) for term in self.terms]
        return Expression(self.constant @ matrix, tuple(terms))

    def __rmatmul__(self, other: Any) -> "Expression":
        matrix = other if self.constant.ndim == 3 else _constant(other)
        _require_product(matrix.shape[-2:], self.shape)
        terms = [term.between(matrix @ term.left, term.right) for term in self.terms]
        return Expression(matrix @ self.constant, tuple(terms))

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        return f"Expression({self.shape[0]} x {self.shape[1]})"


def _constant(value: Any) -> Array:
    if isinstance(value, Expression):
        raise InputError(NOT_AFFINE)
    return value if isinstance(value, np.ndarray) and value.ndim == 2 else as_matrix(value, "a constant")


def _require_product(left: tuple[int, ...], right: tuple[int, ...]) -> None:
    if left[1] != right[0]:
        raise InputError(f"Matrices of shapes {left} and {right} cannot be multiplied.")


def as_expression(value: Any) -> Expression:
    return value if isinstance(value, Expression) else Expression(_constant(value))


def diag(*blocks: Expression) -> Expression:
    """Put square expressions along a diagonal."""
    places = spans(len(block.constant) for block in blocks)
    pick = identity(sum(len(block.constant) for block in blocks))
    constant, terms = 0 * pick, []
    for k, block in zip(places, blocks):
        constant[k, k] = block.constant
        terms += [term.between(pick[:, k] @ term.left, term.right @ pick[k]) for term in block.terms]
    return Expression(constant, tuple(terms))


def positive_definite(blocks: Sequence[Sequence[Any]]) -> Inequality:
    """Require that a symmetric block matrix is positive definite.

    The diagonal gives the sizes. Elsewhere, 0 is a zero block, and ``...`` the mirror image of another.
    """
    if any(len(row) != len(blocks) for row in blocks):
        raise InputError("A block matrix needs as many blocks in each row as it has rows.")
    diagonal = [as_expression(row[k]) for k, row in enumerate(blocks)]
    places, agents = spans(block.shape[0] for block in diagonal), diagonal[0].constant.shape[:-2]
    pick = identity(places[-1].stop)
    constant, products, weighted = np.zeros(agents + pick.shape), dict[tuple[Key, int, bytes], Product](), []
    for i, j in itertools.product(range(len(blocks)), repeat=2):
        if (block := blocks[i][j]) is ... or (isinstance(block, int | float) and block == 0):
            continue
        block, share = as_expression(block), 1.0 if blocks[j][i] is ... else 0.5
        if block.shape != (wanted := (diagonal[i].shape[0], diagonal[j].shape[0])):
            raise InputError(f"Block ({i}, {j}) has shape {block.shape}, but the diagonal asks for {wanted}.")
        constant[..., places[i], places[j]] = 2 * share * block.constant
        for term in block.terms if block.constant.size else ():
            term, rows, columns = (
                (term.T, places[j], places[i]) if term.transposed else (term, places[i], places[j])
            )
            if term.basis is not None:
                half = share * pick[:, rows] @ term.left @ term.basis @ term.right @ pick[columns]
                weighted.append(
                    Weighted(term.key, np.arange(len(half)), np.arange(len(pick)), 2 * symmetrize(half))
                )
                continue
            if (twin := (term.key, columns.start, term.right.tobytes())) not in products:
                left = np.zeros((*agents, len(pick), term.left.shape[-1]))
                products[twin] = Product(term.key, left, term.right @ pick[columns])
            products[twin].left[..., rows, :] += share * term.left
    return Inequality(symmetrize(constant), (*products.values(), *weighted))
