"""A result in words, for the terminal and the report."""

from h2synth.errors import listing
from h2synth.results.result import Result, round_up

FAILURE_WORDS = {
    "no_guarantee": "No guarantee: this method gives gains, but no certificate.",
    "infeasible": "Infeasible: this method can certify no controller.",
    "not_converged": "Not converged: no certified controller was found.",
    "solver_failed": "Solver failed: there is no certified controller.",
}


def verdict(result: Result) -> str:
    if result.h2_bound is None:
        return FAILURE_WORDS[result.status]
    return f"Certified: {claim(result.h2_bound, result)}"


def claim(bound: float, result: Result) -> str:
    proven, confidence = result.specifications, result.confidence
    promises = [f"the H2 norm is at most {round_up(bound)}"]
    promises += [f"the H-infinity norm is at most {round_up(proven.hinf)}"] if proven.hinf else []
    promises += [f"all poles lie within {proven.decay!r}"] if proven.decay else []
    promises += ["each input keeps to the limit on its root mean square"] * bool(proven.input_rms)
    promise = " and ".join(promises)
    if confidence is None:
        return f"{promise} for every plant that fits the data."
    level = f"{100 * confidence.probability:.10g}%"
    kind = f"an approximate {level}" if confidence.asymptotic else f"a finite-sample {level}"
    return f"{promise} for every plant in {kind} confidence set."


def grounds(result: Result) -> list[str]:
    """Say what a certified result assumes, and how its model class fared. A warning is in its message."""
    check = result.model_check
    if not result.certified or check is None:
        return []
    lines = [f"Model check {check.status}. {check.message}"] * (check.status in ("passed", "untested"))
    return [*lines, "It assumes:", *(f"  {assumption}" for assumption in result.assumptions)]


def effort(result: Result) -> str:
    solver = f" by {result.solver}" if result.solver else ""
    return (
        f"{result.ran or result.method}{solver}, "
        + f"{result.rounds} rounds, " * bool(result.rounds)
        + f"{result.seconds:.2f} s"
    )


def who_computed(result: Result) -> str:
    if result.changed is None:
        return ""
    names = listing(result.changed, 12) or "nothing has changed"
    return f"{len(result.changed)} of {len(result.gains or ())} agents computed: {names}."


def control_laws(result: Result, most: int) -> list[str]:
    """Write out the first few inputs as sums of states."""
    laws = []
    for gain in (result.gains or result.uncertified_gains or {}).values():
        for name, row in zip(gain.inputs, gain.K):
            terms = [
                f"{'-' if k > 0 else '+'} {abs(k):.6g} * {state}" for k, state in zip(row, gain.states) if k
            ]
            laws.append(
                f"{name} = {' '.join(terms[:12]).removeprefix('+ ') or 0}{' ...' * (len(terms) > 12)}"
            )
            if len(laws) == most:
                return laws + [f"... and {len(result.inputs) - most} more"] * (len(result.inputs) > most)
    return laws
