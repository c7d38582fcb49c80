"""The models of a network with equations: one fit for all, or one for each agent from its neighbourhood."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError, listing, located, sentences
from h2synth.core.immutable import remembered
from h2synth.core.linalg import selection, triangular_factor
from h2synth.identification.equations.band import EquationStructure, confidence_band, require_covering
from h2synth.identification.equations.estimate import EquationFit, fit_equations
from h2synth.identification.equations.system import System, UnfitEquationsError
from h2synth.identification.equations.tangent_plane import TangentPosterior
from h2synth.identification.equations.tuning import FREQUENCIES, Tangent, tuned_bank
from h2synth.identification.multiscale.banks import FALSE_ALARM
from h2synth.identification.multiscale.models import (
    LEAST_SPREAD,
    MOST_MISFIT,
    MOST_NOISE,
    ModelPart,
    MultiscaleModel,
)
from h2synth.identification.multiscale.posterior import Posterior
from h2synth.identification.multiscale.sets import BankSet, BankStructure, require_own_signals
from h2synth.identification.predictors import LocalPredictor
from h2synth.identification.stored import StoredModel
from h2synth.model.equations.laws import Laws, as_parameters
from h2synth.model.equations.subsystem import EquationSubsystem

# The band's floor, in standard errors of one coefficient, leaves room for what a tangent plane misses.
FLOOR = 0.5
# So many draws stand for the error in the outputs that have no equations.
PLAIN_DRAWS = 40
# A pole nearer to the circle than this is one that no output shows.
UNSEEN = 1e-6
# An output lies far from zero beyond so many of its spreads.
FAR = 3.0
DRIFTING = "The fit needs a drifting disturbance beside them; a slow state that they lack can look the same."


class TunedModel(MultiscaleModel):
    """A model from elsewhere, written on one bank whose poles are chosen for it."""

    @property
    def small_bank(self) -> Bank:
        return self.richest_bank

    design_bank = small_bank


class EquationModel(TunedModel):
    """The model with many time scales tests the equations, and stands in for those that a subsystem lacks."""

    kind = "equations"

    @cached_property
    def _written(self) -> dict[str, EquationSubsystem]:
        return {s.name: s for s in self.network if isinstance(s, EquationSubsystem)}

    @cached_property
    def is_mixed(self) -> bool:
        return self.anywhere(len(self._written) < len(self.network))

    @cached_property
    def _probability(self) -> float:
        return float(self.parts[0].first_member.noise.probability)

    @cached_property
    def _outcomes(self) -> list[EquationFit | str | None]:
        """For each part its fit, or why there is none; None if it has no equations."""
        borrowed, outcomes = {} if self.joint else self._borrowed(), list[EquationFit | str | None]()
        for part in self.parts:
            own = [self._written[s.name] for s in part.members if s.name in self._written]
            laws = {s.name: s.laws for s in own} | borrowed.get(part.first_member.name, {})
            outputs = [y for s in own for y in s.outputs]
            signals = list(dict.fromkeys((*outputs, *part.signals)))
            dt = self.network.dt or (part.log.log.period or 1.0) * part.first_member.downsample
            try:
                system = own and System(laws, {s.name: list(s.neighbors) for s in own}, outputs, signals, dt)
                stored = self.record and self.record.maxima.get(part.first_member.name, {})
                outcomes.append(fit_equations(part, system, self.count, stored) if system else None)
            except UnfitEquationsError as error:
                outcomes.append(str(error))
        return outcomes

    def _borrowed(self) -> dict[str, dict[str, Laws]]:
        """An agent whose equations use a neighbour's hidden state asks that neighbour for its equation."""
        messenger, written = self.fitting.messenger, self._written
        wanted = {name: s.laws.foreign(s.signal_names) for name, s in written.items()}
        asked = messenger.tell_names({s.name: wanted.get(s.name, []) for s in self.network})
        answers: dict[str, object] = dict.fromkeys(self.network.by_name)
        for name, s in written.items():
            states = [x for j in self.network.graph.followers[name] for x in asked[name, j]]
            if texts := s.laws.behind(states, s.outputs):
                answers[name] = texts, dict(Laws.of(texts, s.parameters, s.key).parameters)
        heard, borrowed = messenger.tell_names(answers), {}
        for name, s in written.items():
            near = {
                j: Laws.of(told[0], as_parameters(told[1]), s.key)
                for j in s.neighbors
                if (told := heard[name, j])
            }
            with located(s.mention):
                s.laws.require_linear(s.signal_names, {j: own.derivatives for j, own in near.items()})
            borrowed[name] = {
                j: Laws.of(texts, own.parameters, s.key)
                for j, own in near.items()
                if (texts := own.behind(wanted[name], ()))
            }
        return borrowed

    @property
    def fits(self) -> list[EquationFit | None]:
        return [one if isinstance(one, EquationFit) else None for one in self._outcomes]

    @cached_property
    def misfit_reason(self) -> str:
        """Why no claim can rest on the equations; empty if one can."""
        reasons = [one for one in self._outcomes if isinstance(one, str)]
        fits = list(filter(None, self.fits))
        tests = [
            (chance * len(fit.chances), y)
            for fit in fits
            for y, chance in zip(fit.system.outputs, fit.chances)
        ]
        misfitted = [y for chance, y in sorted(tests) if chance * self.count < FALSE_ALARM]
        if not self.anywhere(bool(reasons or misfitted)):
            return ""
        if reasons or not misfitted:
            return f"The equations cannot be used{''.join(f': {one}' for one in reasons[:1])}."
        ends = [name for fit in fits if {*fit.system.outputs} & {*misfitted} for name in fit.at_ends]
        return sentences(
            f"The data refute the equations: they misfit {listing(misfitted)}, which a model with many time "
            "scales predicts significantly better. Look for a missing state, coupling, delay or offset.",
            f"The fit pushes {listing(dict.fromkeys(ends))} to the end of the range." if ends else "",
        )

    @property
    def description(self) -> str:  # type: ignore[override]
        return "the fit of the equations" + " and the richest model of the other outputs" * self.is_mixed

    @property
    def remarks(self) -> str:  # type: ignore[override]
        if self.record:
            return self.record.remarks
        fits = list(filter(None, self.fits))
        groups = list(dict.fromkeys(tuple(group) for fit in fits for group in fit.undetermined))
        alone = [group[0] for group in groups if len(group) == 1]
        together = "; nor ".join(listing(group, 12) for group in groups if len(group) > 1)
        ends = [name for fit in fits for name in fit.at_ends if not any(name in group for group in groups)]
        away = [
            y
            for part in self.parts
            for y, mean, spread in zip(part.outputs, part.log.log.mean, part.log.sizes)
            if abs(mean) > FAR * spread and not any(s.operating_point for s in part.members)
        ]
        return sentences(
            "The data do not refute the equations.",
            f'The controller holds {listing(away)} at zero, far from the log. Add operating_point = "fit".'
            if away
            else "",
            DRIFTING if any(fit.best.model.drifts for fit in fits) else "",
            f"The log cannot tell apart {together}." if together else "",
            f"It says next to nothing of {listing(alone, 12)}." if alone else "",
            f"The estimate of {listing(dict.fromkeys(ends))} lies at the end of the range." if ends else "",
        )

    def intervals(self) -> dict[str, dict[str, tuple[float, float, float]]]:
        """Return each subsystem's unknown parameters, as (estimate, low, high)."""
        found = {}
        for part, fit in zip(self.parts, self.fits):
            known = fit.intervals(self._probability) if fit else {}
            for s in part.members:
                own = self._written[s.name].parameters if s.name in self._written else ()
                found[s.name] = {name: known[name] for name in own if name in known}
        return found

    @cached_property
    def _plain(self) -> list[tuple[Array, Posterior | None]]:
        """For each part, which outputs have no equations, and if there are any the richest model."""
        richest = super().fitted(self.order_selection.richest) if self.is_mixed else [None] * len(self.parts)
        rows = [
            ~np.isin(part.outputs, fit.system.outputs if fit else ())
            for part, fit in zip(self.parts, self.fits)
        ]
        return [(plain, own if plain.any() else None) for plain, own in zip(rows, richest)]

    @cached_property
    def _innovations(self) -> list[tuple[Array, Array]]:
        found = []
        for part, fit, (plain, richest) in zip(self.parts, self.fits, self._plain):
            errors = np.full((len(plain), len(part.log.place)), np.nan)
            if richest is not None:
                steps, own = richest.held_out(part.log)
                errors[:, steps] = own
            if fit is not None:
                recording = fit.best.recording
                used = recording.used & (recording.place > 0)
                own = np.full(((~plain).sum(), len(part.log.place)), np.nan)
                own[:, recording.times[used] - 1] = fit.best.residuals[used].T * np.sqrt(
                    used.sum() / fit.freedom
                )
                errors[~plain] = own
            steps = np.flatnonzero(~np.isnan(errors).any(axis=0))
            found.append((steps, errors[:, steps]))
        return found

    def _poles(self, fit: EquationFit | None) -> Array:
        poles = np.linalg.eigvals(fit.best.predictor.A[0]).astype(complex) if fit else np.zeros(0, complex)
        return np.round(poles[(poles.imag >= 0) & (np.abs(poles) < 1 - UNSEEN)], 6)

    @cached_property
    def _tangents(self) -> list[Tangent]:
        found = []
        for part, fit, (plain, richest), (steps, errors) in zip(
            self.parts, self.fits, self._plain, self._innovations
        ):
            # A sharp resonance of the predictor must not fall between two points.
            poles = self._poles(fit)
            sharp = poles[(np.abs(poles) > 0.95) & (poles.imag > 0)]
            z = np.exp(1j * np.append(FREQUENCIES, np.angle(sharp) + np.outer([-1, 0, 1], 1 - np.abs(sharp))))
            center = np.zeros((len(z), len(plain), len(part.signals)), complex)
            stacks = [center[None][:0]] * 2
            if fit is not None:
                rows, columns = (
                    np.eye(len(plain))[:, ~plain],
                    selection(fit.system.signals, part.signals).toarray(),
                )
                center, *stacks = (rows @ one @ columns for one in fit.tangent(z, self._probability))
            if richest is not None:
                drawn = richest.draw(PLAIN_DRAWS, np.random.default_rng(0))[0] - richest.mean
                center += plain[:, None] * richest.bank.predictor(z, richest.mean)
                moved = plain[:, None] * richest.bank.predictor(z, drawn) / np.sqrt(PLAIN_DRAWS)
                stacks = [np.concatenate([stack, moved]) for stack in stacks]
            quietest = np.diag(1e-6 * part.log.sizes[: len(plain)])
            root = triangular_factor(np.hstack([errors / np.sqrt(len(steps)), quietest]))
            found.append(
                Tangent(z, center, stacks[0], stacks[1], root, FLOOR / part.log.sizes / np.sqrt(len(steps)))
            )
        return found

    def _richest_bank(self) -> Bank:
        # Agents must agree on the poles to choose from, so they cannot add their own.
        poles = self._poles(self.fits[0]).tolist() if self.joint else []
        return tuned_bank(self._tangents, self.total, poles)

    @remembered
    def fitted(self, bank: Bank) -> list[Posterior]:
        found = list[Posterior]()
        for tangent, fit, (plain, richest), own in zip(
            self._tangents, self.fits, self._plain, self._innovations
        ):
            mean, *errors = tangent.on(bank, np.concatenate([tangent.center[None], tangent.errors]))
            offset, carried = np.zeros(len(plain)), None
            if richest is not None:
                levels = (richest.bank.response(tangent.z) / tangent.z[:, None]).T[:, :, None, None]
                offset, carried = (
                    richest.offset.copy(),
                    np.kron(tangent.on(bank, levels)[:, 0], np.eye(len(tangent.floor))),
                )
            offset[~plain] = fit.offset if fit else 0.0
            moments = mean, offset, tangent.root, np.stack(errors, 2), len(own[0])
            blind = richest is not None and richest.is_blind
            found.append(
                TangentPosterior(
                    bank, *moments, blind, 1 / tangent.floor, plain, richest, carried, innovations=own
                )
            )
        return found

    @cached_property
    def _evidence(self) -> list[tuple[Tangent, float, float]]:
        """Each part's tangent plane, the degrees of freedom of its noise, and its share of the risk."""
        return [
            (tangent, fit.freedom if fit else len(steps), (1 - self._probability) / self.count)
            for tangent, fit, (steps, _) in zip(self._tangents, self.fits, self._innovations)
        ]

    def structures(self, bank: Bank | None = None) -> dict[str, Any]:
        intervals, found = self.intervals(), super().structures()
        if bank is None:
            return {name: attrs.evolve(one, parameters=intervals[name]) for name, one in found.items()}
        bands = [confidence_band(tangent, bank, *rest) for tangent, *rest in self._evidence]
        return {
            s.name: EquationStructure(
                *(self.memories[s.name], bank, bank.size, self.joint, None),
                share=1.0,
                band=band if s is part.first_member else None,
                parameters=intervals[s.name],
            )
            for part, band in zip(self.parts, bands)
            for s in part.members
        }

    @property
    def unrefuted_banks(self) -> list[Bank]:
        # The richest model's prior is learnt from the log, so a mixed model has no confidence set.
        return [] if self.is_mixed else [self.richest_bank]

    def supports(self, bank: Bank) -> bool:
        return not self.is_mixed

    def stored(self) -> StoredModel:
        if self.record:
            return super().stored()
        maxima = {part.first_member.name: fit.maxima for part, fit in zip(self.parts, self.fits) if fit}
        return attrs.evolve(super().stored(), maxima=maxima)

    def _fault(self, part: ModelPart, stored: LocalPredictor) -> str:
        if self.misfit_reason or self.is_mixed:
            return self.misfit_reason and f"does not fit the log. {self.misfit_reason.rstrip('.')}"
        number = self.parts.index(part)
        own, tangent = self.posteriors(stored.bank)[number], self._tangents[number]

        def size(coefficients: Array) -> Array:
            """Return the squared response of each output's row, in units of the statistical error."""
            response = stored.bank.predictor(tangent.z, coefficients) / tangent.floor
            scale = np.sum(np.abs(tangent.errors / tangent.floor) ** 2, axis=(0, 3)) + 1
            return np.mean(np.sum(np.abs(response) ** 2, axis=-1) / scale, axis=-2)

        if (size(stored.mean - own.mean) > MOST_MISFIT).any():
            return "does not fit the log"
        if (MOST_NOISE * np.sum(stored.roots**2, axis=2).mean(axis=0) < np.sum(own.root**2, axis=1)).any():
            return "has less noise than the log"
        spread = size(np.moveaxis(own.spread, 2, 0)).sum(axis=0)
        return "is surer than the log allows" * bool(
            (size(stored.draws - stored.mean).mean(axis=0) < LEAST_SPREAD * spread).any()
        )

    def uncertainty_sets(self, structures: Mapping[str, BankStructure]) -> Sequence[BankSet]:
        require_own_signals(self, structures)
        if self.misfit_reason:
            raise CertificateError(self.misfit_reason.rstrip("."))
        found = []
        for k, part in enumerate(self.parts):
            if not isinstance(one := structures[part.first_member.name], EquationStructure):
                raise CertificateError(f"{part.first_member.mention}: its model is not one from equations")
            # No probability is claimed for a band about a mixed model, whose other rows need a new search.
            band = (
                one.band
                if self.record and self.is_mixed and one.band
                else require_covering(one, *self._evidence[k])
            )
            found.append(band.plants(one.bank, part.log.sizes[: len(part.outputs)]))
        return found
