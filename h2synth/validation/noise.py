"""What the logs say of the assumptions on the noise in service, in words."""

import math

from h2synth.errors import listing
from h2synth.fitting.disturbances import drifts, is_first_order
from h2synth.fitting.estimate import design_log
from h2synth.fitting.network import Fitting
from h2synth.subsystems.network import Network

FALSE_ALARM = 1e-3


def on_correlation(fitting: Fitting, covered: bool) -> str:
    factor, unseen = fitting.correlation
    if factor > 1 and covered:
        return f"The logs show correlated noises, so the bounds allow for noises {factor:.3g} times as large."
    if factor > 1:
        return (
            "The logs show noises that are correlated between subsystems, and the bounds are for independent "
            f"ones. With that correlation, each norm may be up to {factor:.3g} times its bound. Name the "
            "shared "
            "channels, or use noise.confidence, which covers it."
        )
    if unseen == math.inf:
        return "The logs cannot show whether the noises are independent."
    return f"The noises show no correlation that would raise a norm over {unseen:.2g} times." * (unseen > 1)


def on_disturbances(network: Network, replayed: bool = False) -> str:
    """If they were ``replayed``, the bounds cover the recorded disturbances whatever their order."""
    rows = {w: (log, s._signals.index(w)) for s in network if (log := design_log(s)) for w in s.disturbances}
    drifting = [w for w, own in rows.items() if drifts(*own)]
    other = [w for w, own in rows.items() if not (replayed or is_first_order(*own, FALSE_ALARM / len(rows)))]
    remarks = [
        f"Warning: {listing(drifting)} drifts, and the log cannot show how far. The bounds hold while it "
        "keeps "
        "to about its recorded range."
    ] * bool(drifting)
    remarks += [
        f"Warning: {listing(other)} does not move as first-order noise does, so its true effect may exceed "
        "the "
        "bounds. Stability does not depend on that."
    ] * bool(other)
    return " ".join(remarks)
