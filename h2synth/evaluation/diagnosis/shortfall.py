"""What a log lacks: which signal, which frequencies, and how much more to record."""

import contextlib
import math
from collections.abc import Iterator

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import UnboundedUncertaintyError
from h2synth.core.linalg import nonzero
from h2synth.core.threads import single_threaded_blas
from h2synth.data.dataset import Dataset
from h2synth.data.regression import NestedFits, Regression
from h2synth.design.methods.distributed import DistributedGrayBox
from h2synth.design.selection import prospect
from h2synth.identification.fitting import Fitting
from h2synth.model.network import Network
from h2synth.solvers.admm.solver import ADMMSolver

# Bands of periods, in steps. A band is missing below this share of the power that white noise has there.
BANDS, MISSING = ((2, 4), (4, 16), (16, 64), (64, 256)), 0.1
# The plant passes a band if its gain there is this share of its largest.
PASSED = 0.2
# An input adds nothing of its own if other signals explain all but this share of it.
OWN_SHARE = 0.02
FACTORS, MOST_STEPS = (1, 2, 4, 8, 16, 32, 64, 128, 256), 1_000_000
# Up to so many states, a factor must pass the default method too, in at most so many tries.
SMALL_STATES, TRIES = 20, 3
QUICK_DESIGN = DistributedGrayBox(ADMMSolver(tolerance=0.3, max_rounds=150))


@attrs.frozen
class Gap:
    """An input that adds nothing of its own, or else one with little power between two periods."""

    signal: str
    periods: tuple[int, int] | None = None
    share: float = 0.0

    def describe(self, dt: float | None) -> str:
        if self.periods is None:
            return f"{self.signal!r} only follows other signals, as feedback does. Add an excitation."
        short, long = self.periods
        times = f" ({short * dt:g} to {long * dt:g} in the log's time)" if dt else ""
        band = f"periods of {short} to {long} steps{times}"
        return f"{self.signal!r} has little power at {band}: {self.share:.1%} of an even share."


def gaps(network: Network) -> Iterator[Gap]:
    """Yield, for each input that has one, its worst gap."""
    for s in network:
        if (log := s.design_data) is not None:
            for name, row in zip(s.inputs, s.input_rows):
                if log.deviation[row] and (gap := _gap(name, log, row)):
                    yield gap


def _gap(name: str, log: Dataset, row: int) -> Gap | None:
    regression = log.less_mean().regression(2, True)
    others = np.delete(regression.past, [row, row + len(log.signals)], axis=0)
    if len(regression.steps) > 4 * len(others):
        fits = NestedFits(np.vstack([regression.nuisance, others]), regression.past[[row]])
        # A slow input is predictable from its own effect, so its changes must be explained as well.
        change = NestedFits(
            np.vstack([regression.nuisance, np.delete(regression.past, row, axis=0)]), regression.past[[row]]
        )
        alone = NestedFits(
            np.vstack([regression.nuisance, regression.past[[row + len(log.signals)]]]),
            regression.past[[row]],
        )
        if (
            math.exp(fits.misfit() - fits.misfit(1)) < OWN_SHARE
            and math.exp(change.misfit() - alone.misfit()) < OWN_SHARE
        ):
            return Gap(name)
    shares = band_shares(np.nan_to_num(log.signals[row] - log.mean[row]))
    # Any held input lacks the fastest band, which lies beyond the bandwidth of most loops.
    if not _passes(log, regression, row, BANDS[0]):
        shares.pop(BANDS[0], None)
    band = min(shares, key=shares.__getitem__, default=None)
    return Gap(name, band, shares[band]) if band and shares[band] < MISSING else None


def _passes(log: Dataset, regression: Regression, row: int, band: tuple[int, int]) -> bool:
    """Tell whether the plant answers an input in a band, by an ARX model of order 2."""
    if len(regression.steps) <= 4 * regression.unknowns:
        return True
    first, second = np.hsplit(regression.fit.coefficients()[:, len(regression.nuisance) :], 2)

    def gain(period: float) -> float:
        z, n = np.exp(2j * np.pi / period), log.predicted
        rows = first + second / z
        response = np.linalg.lstsq(z * np.eye(n) - rows[:, :n], rows[:, row])[0]
        return float(np.linalg.norm(response / nonzero(log.deviation[:n])))

    return gain(math.sqrt(band[0] * band[1])) >= PASSED * max(gain(long) for _, long in BANDS[:3])


def band_shares(signal: Array) -> dict[tuple[int, int], float]:
    """Return the mean power in each band that the signal is long enough for, over its mean power."""
    power, frequency = np.abs(np.fft.rfft(signal))[1:] ** 2, np.fft.rfftfreq(len(signal))[1:]
    inside = {(short, long): (frequency <= 1 / short) & (frequency > 1 / long) for short, long in BANDS}
    return {band: float(power[own].mean() / power.mean()) for band, own in inside.items() if own.sum() >= 3}


def longest_log(network: Network) -> int:
    return max((len(log.steps(1)) for s in network if (log := s.design_data) is not None), default=0)


def needed_factor(network: Network, least: int = 1, most: int = FACTORS[-1]) -> int | None:
    """Return how many times as long a log like this one must be, for the structure that fits it best."""
    with single_threaded_blas():
        fitting, tries = Fitting(network), 0
        listed = fitting.candidates()
        # A filter with a slow root asks for far more data than the plain regression beside it.
        plain = [one for one in listed if one.order == listed[0].order and not one.filtered][:1]
        for factor in FACTORS:
            if not least <= factor <= most or factor * longest_log(network) > MOST_STEPS:
                continue
            for candidate in dict.fromkeys([listed[0], *plain]):
                with contextlib.suppress(UnboundedUncertaintyError):
                    if prospect(fitting, fit := fitting.fit(candidate, factor)).bound == math.inf:
                        continue
                    if (
                        len(network) == 1
                        or len(fit.network.states) > SMALL_STATES
                        or QUICK_DESIGN.design(fit.network).certified
                    ):
                        return factor
                    if (tries := tries + 1) == TRIES:
                        return None
    return None


def describe_shortfall(network: Network, factor: int | None) -> list[str]:
    lines = [f"Missing: {gap.describe(network.dt)}" for gap in list(gaps(network))[:5]]
    if factor is not None:
        rows = float(f"{(factor - 1) * longest_log(network) * max(s.downsample for s in network):.2g}")
        lines = lines or ["The inputs cover the frequencies that matter, but are small beside the noise."]
        lines.append(
            f"Record about {rows:,.0f} more rows like these ({factor} times as many in all), "
            "or fewer with stronger inputs. `h2synth experiment` writes inputs for that."
        )
    return lines
