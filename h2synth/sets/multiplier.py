"""The interface of multipliers."""

from abc import ABC, abstractmethod

import attrs
from attrs.setters import NO_OP

from h2synth.core.arrays import Shape
from h2synth.core.errors import InputError, require_type
from h2synth.core.extensible import Extensible
from h2synth.core.immutable import as_tuple
from h2synth.sets.cone import Cone, add_cones


class Multiplier(Extensible, ABC):
    r"""A cone of matrices P with ``[X I] P [X I]' >= 0`` for every X in some set.

    .. math::
       \begin{bmatrix} X & I \end{bmatrix} P \begin{bmatrix} X & I \end{bmatrix}^\top \succeq 0

    P is ordered as the paper's P_d, ``[[Q, S], [S', R]]``: Q has one row per column of X and must
    be negative semidefinite, and R has one row per row of X. Multipliers add, and a sum is never
    more conservative than its parts.

    A subclass writes ``_cone``. Attach it to a set with :meth:`UncertaintySet.with_multiplier`,
    and test it with :func:`check_multiplier`.

    References
    ----------
    Berberich, Scherer and Allgöwer, arXiv 2009.05253, as Nestor and Teng give it.

    Examples
    --------
    >>> np.diag(h2.EnergyBound(4.0).multiplier.cone((1, 2)).matrix([1.0]))
    array([-1., -1.,  4.])
    """

    def cone(self, shape: Shape) -> Cone:
        """Return the cone for matrices X of this shape."""
        cone = self._cone(shape)
        name = type(self).__name__
        require_type(cone, Cone, f"What {name}._cone returns")
        if cone.size != sum(shape):
            raise InputError(
                f"{name}._cone gave matrices of size {cone.size}, but X is {shape[0]} x {shape[1]}, "
                f"so they must have size {sum(shape)}."
            )
        return cone

    @abstractmethod
    def _cone(self, shape: Shape) -> Cone:
        """Build the cone for matrices X of this shape."""

    def __add__(self, other: "Multiplier") -> "SumMultiplier":
        return SumMultiplier((self, other)) if isinstance(other, Multiplier) else NotImplemented


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class SumMultiplier(Multiplier):
    """P = P_1 + P_2 + ..., which describes the intersection of the parts' sets."""

    parts: tuple[Multiplier, ...] = attrs.field(converter=as_tuple)

    def __attrs_post_init__(self) -> None:
        if not self.parts or not all(isinstance(part, Multiplier) for part in self.parts):
            raise InputError("SumMultiplier needs one or more multipliers.")

    def _cone(self, shape: Shape) -> Cone:
        return add_cones([part.cone(shape) for part in self.parts])
