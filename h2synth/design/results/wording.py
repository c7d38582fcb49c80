"""A result in words, for the terminal and the report."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from h2synth.controllers.pid import as_loops
from h2synth.core.errors import listing
from h2synth.core.markup import table, tag
from h2synth.core.text import round_up, text_table

if TYPE_CHECKING:
    from h2synth.design.results.result import Result

PARAMETER_HEADER = ("parameter", "estimate", "low", "high")
PID_HEADER = ("input", "output", "kp", "ki", "kd", "integral time", "derivative time")
PID_LAW = (
    "u = u0 + kp e + ki dt sum(e) + kd (e - previous e) / dt, for e = set point - output. Times are in the "
    "unit "
    "of dt."
)
FAILURE_WORDS = {
    "no_guarantee": "No guarantee: this method gives gains, but no certificate.",
    "infeasible": "Infeasible: this method can certify no controller.",
    "not_converged": "Not converged: no certified controller was found, and no proof that there is none.",
    "solver_failed": "Solver failed: there is no certified controller.",
}


def verdict(result: "Result") -> str:
    if result.h2_bound is None:
        return FAILURE_WORDS[result.status]
    return f"Certified{scope(result)}: {claim(result.h2_bound, result)}"


def scope(result: "Result") -> str:
    """Return what must follow the word "certified" if no probability can be given."""
    if (result.guarantee or {}).get("kind") == "sampled":
        return " by sampling"
    simpler = result.confidence and result.model_check and result.model_check.simpler
    return " for a simpler model than the data support" if simpler else ""


def claim(bound: float, result: "Result") -> str:
    proven, confidence = result.specifications, result.confidence
    shown = (" that the log can show") if (result.lags) else ""
    promises = [f"the H2 norm is at most {round_up(bound)}"]
    promises += [f"the H-infinity norm is at most {round_up(proven.hinf)}"] if proven.hinf else []
    promises += [f"all poles{shown} lie within {proven.decay!r}"] if proven.decay else []
    promises += ["each input keeps to the limit on its root mean square"] if proven.input_rms else []
    promise = " and ".join(promises)
    if confidence is None:
        return f"{promise} for every plant that fits the data."
    if (own := result.guarantee) and own["kind"] == "sampled":
        return (
            f"{promise} with probability {own['probability']:.0%} under the model's uncertainty. That is "
            f"no proof: it held on {own['draws']} new draws, for a confidence of {own['confidence']:.0%}."
        )
    if result.model_check and result.model_check.simpler:
        draws = result.model_check.draws
        tested = (
            f", and for all {draws} plants drawn from the richest model"
            if draws and result.model_check.status == "passed"
            else ""
        )
        return f"{promise} for every plant of that model that fits{tested}."
    level = f"{100 * confidence.probability:.10g}%"
    kind = f"an approximate {level}" if confidence.asymptotic else f"a finite-sample {level}"
    return f"{promise} for every plant in {kind} confidence set."


def expectation(result: "Result", baseline: float | None = None) -> str:
    """Put the expected norm beside the bound and that of no control, or failing that of a baseline."""
    check = result.model_check
    if result.h2_bound is None or check is None or check.h2_range is None:
        return ""
    idle = check.uncontrolled_h2_norm
    integrates = any(one.memory.integral for one in result.structures.values())
    none = (
        f"{idle:.4g}" if idle else "unbounded, as the integrators would drift" if integrates else "unbounded"
    )
    beside = (
        f"baseline {baseline:.4g}" if baseline and baseline < math.inf and not idle else f"no control {none}"
    )
    return (
        f"H2 norm: expected {check.h2_norm:.4g} (from {check.h2_range[0]:.4g} to {check.h2_range[1]:.4g} on "
        f"nine plants in ten), bound {round_up(result.h2_bound, 4)}, {beside}."
    )


def grounds(result: "Result", baseline: float | None = None) -> list[str]:
    return [expectation(result, baseline), *basis(result)] if result.certified else []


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
        return ["The controller is dynamic. `h2synth export` writes it in Python or C."]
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


def as_html(result: "Result") -> str:
    lines = [
        tag("p", line)
        for line in (verdict(result), result.message, expectation(result), effort(result))
        if line
    ]
    lines += [table(PID_HEADER, pid_rows(result))] if result.pid else []
    lines += [table(PARAMETER_HEADER, parameter_rows(result.parameters))] if result.parameters else []
    assumed = "".join(tag("li", text) for text in result.assumptions)
    return "".join(
        [*lines, f"<details><summary>It assumes</summary><ul>{assumed}</ul></details>" * result.certified]
    )
