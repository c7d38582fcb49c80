"""A part of a program as cvxpy expressions. Importing this module imports cvxpy."""

from collections.abc import Mapping
from typing import Any

import cvxpy
import numpy as np
from scipy import sparse

from h2synth.lmi.program import Inequality, Key, Part, Product, Variable


def declare(variables: Mapping[Key, Variable]) -> dict[Key, Any]:
    """Make one cvxpy variable per key."""
    return {k: cvxpy.Variable(v.start.shape, symmetric=v.kind == "symmetric") for k, v in variables.items()}


def formulate(part: Part, variables: Mapping[Key, Any], margin: Any) -> tuple[Any, list[Any]]:
    """Return a part's cost and constraints."""
    cost = sum(
        (cvxpy.sum(cvxpy.multiply(c, variables[key])) for key, c in part.cost.items()), cvxpy.Constant(0)
    )
    constraints = [_matrix(inequality, variables, margin) >> 0 for inequality in part.inequalities]
    for key, variable in part.variables.items():
        if variable.nonnegative is not None and variable.nonnegative.any():
            constraints.append(variables[key][np.flatnonzero(variable.nonnegative)] >= 0)
    return cost, constraints


def _matrix(inequality: Inequality, variables: Mapping[Key, Any], margin: Any) -> Any:
    """One sparse map per variable compiles far faster than a tree of matrix products."""
    size = len(inequality.constant)
    maps: dict[Key, Any] = {}
    transpose = np.arange(size**2).reshape(size, size).T.ravel()
    for term in inequality.terms:
        if isinstance(term, Product):
            half = sparse.kron(sparse.coo_array(term.left), sparse.coo_array(term.right.T), format="csr")
            linear = half + half[transpose]
        else:
            k, i, j = np.nonzero(term.matrices)
            where = (term.rows[i] * size + term.rows[j], term.entries[k])
            linear = sparse.csr_array((term.matrices[k, i, j], where), (size**2, variables[term.key].size))
        maps[term.key] = maps[term.key] + linear if term.key in maps else linear
    constant = inequality.constant.ravel() - margin * np.eye(size).ravel()
    flat = sum(cvxpy.Constant(linear) @ cvxpy.vec(variables[key], order="C") for key, linear in maps.items())
    return cvxpy.reshape(flat + constant, (size, size), order="C")
