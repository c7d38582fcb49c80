"""A result in words, for the terminal and the report."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from h2synth.controllers.pid import as_loops
from h2synth.core.errors import listing, sentences
from h2synth.core.markup import table, tag
from h2synth.core.text import round_up, text_table
from h2synth.design.results.assumptions import AS_STATED, NO_SLOW_DRIFT, has_sectors, on_resonances
from h2synth.design.results.baseline import Baseline, saving
from h2synth.validation.sampling import CONFIDENCE, Sampling

if TYPE_CHECKING:
    from h2synth.design.results.result import Result

PARAMETER_HEADER = ("parameter", "estimate", "low", "high")
PID_HEADER = ("input", "output", "kp", "ki", "kd", "tf", "integral time", "derivative time")
SIGNAL_HEADER = ("signal", "expected root mean square", "bound")
PID_LAW = (
    "u = u0 + kp e + ki dt sum(e) + kd d, for e = set point - output and its filtered derivative "
    "d = (tf previous d + e - previous e) / (tf + dt). Times are in the unit of dt."
)
STANDARD_FORM = "The loops as u = gain (e + integral of e / Ti + Td de/dt), with times in the unit of dt:"
SHOWN_SIGNALS = 6
FAILURE_WORDS = {
    "no_guarantee": "No guarantee: this method gives gains, but no certificate.",
    "infeasible": "Infeasible: this method can certify no controller.",
    "not_converged": "Not converged: no certified controller was found, and no proof that there is none.",
    "solver_failed": "Solver failed: there is no certified controller.",
}


def verdict(result: "Result", baseline: Baseline | None = None) -> list[str]:
    """Return at most three lines: what a user can act on, the guarantee, and what to beware of."""
    if result.h2_bound is None:
        return [FAILURE_WORDS[result.status], result.message]
    first, *rest = claims(result.h2_bound, result, baseline)
    resonances, check = result.sampling and on_resonances(result.sampling), result.model_check
    plant = "a plant, linear but for its sectors," if has_sectors(result) else "a linear plant"
    assumed = f"It assumes {plant}{f' with {resonances}' * bool(resonances)}".rstrip(",") + "."
    known = [text for text in result.taken_on_trust if text.startswith(AS_STATED)]
    assumed = sentences(assumed, *known, NO_SLOW_DRIFT * bool(result.sampling))
    # A check that has passed can still end with a warning.
    remark = "".join(check.message.partition("Warning:")[1:]) if check and check.status == "passed" else ""
    remark = f"Model check untested. {check.message}" if check and check.status == "untested" else remark
    return [f"Certified{scope(result)}: {first}", *rest, sentences(result.message, remark, assumed)]


def scope(result: "Result") -> str:
    """Return what must follow the word "certified" if there is no proof for the plant."""
    if result.guarantee:
        return " by sampling" * (result.guarantee["kind"] == "sampled")
    return " for a simpler model than the data support" * bool(result.confidence)


def claims(bound: float, result: "Result", baseline: Baseline | None = None) -> list[str]:
    """Say first what the test on draws shows, if there is one. The first letter is in lower case."""
    proven, confidence, test = result.specifications, result.confidence, result.sampling
    test = None if has_sectors(result) else test
    promises = [f"the H2 norm is at most {round_up(bound)}"]
    promises += [f"the H-infinity norm is at most {round_up(proven.hinf)}"] if proven.hinf else []
    promises += [f"all poles lie within {proven.decay!r}"] if proven.decay else []
    promises += ["each input keeps to the limit on its root mean square"] if proven.input_rms else []
    promise, plants = " and ".join(promises), "that fits the data"
    if confidence and scope(result):
        plants = "of that model that fits"
    elif confidence:
        kind = "an approximate" if confidence.asymptotic else "a finite-sample"
        plants = f"in {kind} {100 * confidence.probability:.10g}% confidence set"
    if test is None:
        return [f"{promise} for every plant {plants}.{' That is a proof.' * bool(result.guarantee)}"]
    tested = f"{test.draws} new draws with {CONFIDENCE:.0%} confidence"
    if scope(result):
        named = f"That is a sampled guarantee, on {tested}. It also says that in the steady state {promise}."
    else:
        named = f"There is a proof that {promise} for every plant {plants}."
        named += f" The other bounds are sampled, on {tested}."
    return [_usable(test, baseline), named]


def _usable(test: Sampling, baseline: Baseline | None) -> str:
    share, other = test.over_no_control, "no control"
    if baseline and baseline.ratio and baseline.probability >= test.probability:
        share, other = baseline.ratio, "the baseline"
    better = f", at least {saving(share)} better than {other}" if saving(share) else ""
    sizes = [f"{round_up(bound, 3)} for {x}" for x, (_, bound) in [*test.signals.items()][:SHOWN_SIGNALS]]
    return (
        f"with {test.probability:.0%} probability, an H2 norm of at most {round_up(test.h2_bound, 4)} over "
        f"{test.steps} steps from rest{better}"
        + f"; a root mean square of at most {', '.join(sizes)}" * bool(sizes)
        + (", and so on." if len(test.signals) > len(sizes) else ".")
    )


def signal_rows(result: "Result") -> list[tuple[str, ...]]:
    return [(x, f"{own['rms']:.4g}", round_up(own["rms_bound"], 4)) for x, own in result.signals.items()]


def expectation(result: "Result", baseline: Baseline | None = None) -> str:
    """Put the expected norm beside the bound and that of no control, or failing that of a baseline."""
    check = result.model_check
    if result.h2_bound is None or check is None or check.h2_range is None:
        return ""
    integrates = any(one.memory.integral for one in result.structures.values())
    if idle := check.uncontrolled_h2_norm:
        beside = f"no control {idle:.4g}"
    elif baseline and baseline.norm < math.inf:
        beside = f"baseline {baseline.norm:.4g}"
    else:
        beside = "no control unbounded" + ", as the integrators would drift" * integrates
    return (
        f"H2 norm: expected {check.h2_norm:.4g} (from {check.h2_range[0]:.4g} to {check.h2_range[1]:.4g} on "
        f"nine plants in ten), bound {round_up(result.h2_bound, 4)}, {beside}."
    )


def grounds(result: "Result", baseline: Baseline | None = None) -> list[str]:
    sizes = text_table(SIGNAL_HEADER, signal_rows(result)) * bool(result.signals)
    return [expectation(result, baseline), sizes, *basis(result)] if result.certified else []


def basis(result: "Result") -> list[str]:
    """Say how the model class fared, unless a warning does, and what the claims assume."""
    check = result.model_check
    quiet = check is not None and check.status in ("passed", "untested")
    lines = [f"Model check {check.status}. {check.message}"] if check and quiet else []
    return [*lines, "It assumes:", *(f"  {assumption}" for assumption in result.assumptions)]


def effort(result: "Result") -> str:
    solver = f" by {result.solver}" if result.solver else ""
    rounds = f"{result.rounds} rounds, " if result.rounds else ""
    return f"{result.ran or result.method}{solver}, {rounds}{result.seconds:.2f} s"


def who_computed(result: "Result") -> str:
    if result.changed is None:
        return ""
    names = listing(result.changed, 12) or "nothing has changed"
    return f"{len(result.changed)} of {len(result.gains or ())} agents computed: {names}."


def control_laws(result: "Result", most: int) -> list[str]:
    """Write out the first few inputs as sums of states."""
    laws = []
    if result.pid:
        return [PID_LAW, *text_table(PID_HEADER, pid_rows(result), left=2).split("\n")]
    if result.dynamics and (result.gains or result.uncertified_gains):
        return ["The controller is dynamic. `h2synth export` writes it."]
    for gain in (result.gains or result.uncertified_gains or {}).values():
        for name, row in zip(gain.inputs, gain.K):
            terms = [
                f"{'-' if k > 0 else '+'} {abs(k):.6g} * {state}" for k, state in zip(row, gain.states) if k
            ]
            laws.append(
                f"{name} = {' '.join(terms[:12]).removeprefix('+ ') or 0}{' ...' if len(terms) > 12 else ''}"
            )
            if len(laws) == most:
                return (
                    [*laws, f"... and {len(result.inputs) - most} more"]
                    if len(result.inputs) > most
                    else laws
                )
    return laws


def parameter_lines(intervals: Mapping[str, Mapping[str, float]], most: int = 40) -> list[str]:
    if not intervals:
        return []
    more = [f"... and {len(intervals) - most} more"] * (len(intervals) > most)
    return [*text_table(PARAMETER_HEADER, parameter_rows(intervals)[:most]).split("\n"), *more]


def parameter_rows(intervals: Mapping[str, Mapping[str, float]]) -> list[tuple[str, ...]]:
    return [(name, *(f"{value:.5g}" for value in own.values())) for name, own in intervals.items()]


def pid_rows(result: "Result") -> list[tuple[str, ...]]:
    def ratio(a: float, b: float) -> str:
        return f"{a / b:.5g}" if a and b else "-"

    return [
        (
            one.input,
            one.output,
            *(f"{gain:.6g}" for gain in one[2:]),
            ratio(one.kp, one.ki),
            ratio(one.kd, one.kp),
        )
        for one in as_loops(result.pid)
    ]


def standard_form(result: "Result") -> list[str]:
    """Give each PID loop's settings as a PLC's own block takes them."""
    lines = []
    for u, y, kp, ki, kd, tf in as_loops(result.pid):
        settings = f"no standard form; use kp = {kp:.6g}, ki = {ki:.6g} and kd = {kd:.6g}"
        if kp and min(ki / kp, kd / kp) >= 0:
            settings = f"gain {abs(kp):.6g}, " + (f"integral time {kp / ki:.6g}" if ki else "no integral")
            settings += f", derivative time {kd / kp:.6g}, filter time {tf:.6g}" * bool(kd)
            settings += f". It {'rises' if kp > 0 else 'falls'} while the output is below its set point"
        lines.append(f"{u} from {y}: {settings}.")
    return [STANDARD_FORM, *lines] if lines else []


def as_html(result: "Result") -> str:
    lines = [tag("p", line) for line in (*verdict(result), expectation(result), effort(result)) if line]
    lines += [table(PID_HEADER, pid_rows(result))] if result.pid else []
    lines += [table(PARAMETER_HEADER, parameter_rows(result.parameters))] if result.parameters else []
    assumed = "".join(tag("li", text) for text in result.assumptions)
    return "".join(
        [*lines, f"<details><summary>It assumes</summary><ul>{assumed}</ul></details>" * result.certified]
    )
