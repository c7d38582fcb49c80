"""A subsystem of which only some outputs are measured, with noise."""

from typing import Any

import attrs
import numpy as np

from h2synth import limits
from h2synth._arrays import as_count, as_names
from h2synth.errors import InputError
from h2synth.identification.confidence import ConfidenceSet
from h2synth.subsystems.interface import Subsystem
from h2synth.subsystems.lft import LFT

AUTO = "auto"


@attrs.frozen(eq=False, kw_only=True, slots=False, repr=False)
class OutputSubsystem(Subsystem):
    r"""y(k+1) is a linear function of the last few y_N, u_N and disturbances, plus filtered white noise.

    .. math::
       A(q) y = B(q) u + C(q) e

    That covers hidden states, delay and sensor noise. A design gives it a dynamic controller, whose
    state is the filtered lags of its own and its neighbours' signals.

    Parameters
    ----------
    outputs : sequence of str
        What it measures. They stand in for ``states`` in all other parameters, so Q weighs them.
    lags : int or "auto"
        How many samples of each signal count. "auto" lets the design choose, and needs a confidence set.
        :class:`Auto` then takes a model with many time scales in place of lags.
    neighbor_inputs : mapping from name to sequence of str, optional
        Name each neighbour's inputs here, unless you know that they do not matter.
    dither : bool
        Your word that the part of each input which is not feedback was really applied to the plant.
    **others
        As for :class:`Subsystem`, except ``prior``, ``B_d``, ``channels`` and ``sensor_error``. The
        disturbance in service is the recording's own noise, with any ``load`` and ``disturbances``.

    References
    ----------
    The model and its filtered lags are derived in docs/mathematics.md.

    Examples
    --------
    >>> u, e = np.random.default_rng(0).normal(size=(2, 400))
    >>> data = h2.Dataset(np.convolve(u, [0, 1, 0.5])[:400] + 0.1 * e, u, ["y"], ["u"])
    >>> one = h2.OutputSubsystem(name="s", outputs=["y"], inputs=["u"], lags=2, data=data,
    ...                          noise=h2.ConfidenceSet())
    >>> h2.DistributedGrayBox().design(h2.Network([one])).lags
    {'s': 2}
    """

    outputs: Any
    lags: Any = AUTO
    dither: bool = False
    states: Any = attrs.field(default=(), init=False)

    def __attrs_post_init__(self) -> None:
        self._set("outputs", as_names(self.outputs, f"{self._place}: outputs"))
        if not self.outputs:
            raise InputError(f"{self._place}: outputs is empty. Name at least one.")
        if not isinstance(self.dither, bool):
            raise InputError(f"{self._place}: dither must be true or false, not {self.dither!r:.40}.")
        self._set("states", self.outputs)
        super().__attrs_post_init__()

    def _lft(self) -> LFT:
        unknown = np.full((len(self.outputs), len(self._signals)), np.nan)
        return LFT.from_entries(*np.hsplit(unknown, [len(self.neighborhood)]))

    @property
    def _needs_fitting(self) -> bool:
        return True

    def _settle_knowledge(self) -> None:
        if type(self)._lft is not OutputSubsystem._lft:
            raise InputError(
                f"{type(self).__name__}._lft describes a model of the states, and outputs have none. Remove "
                "it, "
                "or subclass Subsystem and name the signals as states."
            )
        given = [field for field in ("prior", "channels", "sensor_error") if getattr(self, field)]
        if given or not np.array_equal(self.B_d, np.eye(len(self.outputs))):
            raise InputError(
                f"{(given or ['B_d'])[0]} describes a model of the states, and outputs have none. "
                "Remove it, or name the signals as states."
            )
        if self.data is None:
            raise InputError("A model of outputs comes from data alone. Give data and noise.confidence.")
        if not isinstance(self.lags, str):
            limits.require_at_most("lags", as_count(self.lags, "lags"), limits.LAGS, "Downsample the log.")
        elif self.lags != AUTO:
            raise InputError(f'lags must be "auto" or a whole number, not {self.lags!r:.40}.')
        elif self.noise is not None and not isinstance(self.noise, ConfidenceSet):
            raise InputError(
                'A noise bound is about one model, so it cannot go with lags = "auto". '
                "Give a number of lags, or use noise.confidence."
            )
        super()._settle_knowledge()
