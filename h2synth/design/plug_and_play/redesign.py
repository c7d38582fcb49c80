"""Plug-and-play: after a change, only the agents near it compute."""

from collections.abc import Iterator
from typing import Any

import attrs
from attrs.setters import NO_OP

from h2synth.certificates.kinds import DistributedCertificate
from h2synth.controllers.gains import as_gains
from h2synth.core.errors import InputError, UnsupportedProgramError, sentences
from h2synth.design.method import SynthesisMethod
from h2synth.design.methods.auto import Auto
from h2synth.design.methods.catalog import METHODS
from h2synth.design.methods.distributed import DistributedGrayBox
from h2synth.design.methods.pid import PID
from h2synth.design.methods.refined import DistributedRefined, refine
from h2synth.design.pairs import Pair
from h2synth.design.plug_and_play.region import Region, RegionalRefinement, RegionalTheorem
from h2synth.design.plug_and_play.renewal import Renewal, Successor
from h2synth.design.proposal import Proposal
from h2synth.design.results.result import Result
from h2synth.design.retries import with_few_rounds
from h2synth.design.selection import ARMAXEstimator
from h2synth.identification.fitting import Fit, Fitting
from h2synth.model.fingerprint import fingerprint
from h2synth.model.kinds import FittedSubsystem
from h2synth.model.network import Network
from h2synth.solvers.interface import Round, Stop

# A region that needs more rounds than this is taken to be too small.
REGION_ROUNDS = 120
# The improved gain is the only one tried. If it cannot be certified, the region grows.
SHARES = (1.0,)
KEPT = "as before"
REFUSED = "The change is refused, and the old result stands."


def redesign(network: Network, previous: Result, method: SynthesisMethod | None = None) -> Result:
    """Design for a changed network, with only the agents near the change computing.

    The others keep their gains bit for bit, and the whole network is certified again. The region grows until
    a design works. If none does, the result is not certified, and ``previous`` stands for the old network.

    Parameters
    ----------
    network : Network
        After the change; see :meth:`Network.edited`.
    previous : Result
        A certified result of ``auto``, ``pid``, ``distributed-gray-box`` or ``distributed-refined``. Under
        ``pid``, and where ``auto`` has computed centrally or for measured states, all compute again.
    method : Auto, PID, DistributedGrayBox or DistributedRefined, optional
        By default that of ``previous``, with its specifications.
        A subclass with ``_constrain`` must be passed.

    Returns
    -------
    Result
        Its ``changed`` lists the agents that computed.

    Examples
    --------
    >>> plant = h2.swing_plant([(k, k + 1) for k in range(1, 9)])
    >>> network = plant.experiment(0.01)
    >>> previous = h2.DistributedGrayBox().design(network)
    >>> newer = network.edited(replace=[plant.experiment(0.01, seed=1)["bus1"]])
    >>> h2.redesign(newer, previous).changed
    ('bus1', 'bus2')
    """
    return starting_from(previous, method).design(network)


def starting_from(previous: Result, method: Any) -> SynthesisMethod:
    """Return the method that redesigns, after refusing what it cannot start from."""
    old = previous.certificate if isinstance(previous, Result) else None
    if old is not None:
        _require_same_variant(previous, method)
    if old is not None and (
        previous.method == "auto" or (previous.method == "distributed-refined" and previous.dynamics)
    ):
        own = Auto if previous.method == "auto" else DistributedRefined
        method = method or own(specifications=old.specifications)
        _require_successor(previous, method, Auto | DistributedRefined)
        return Renewal(method, previous)
    if old is not None and previous.method == "pid":
        _require_successor(previous, method := method or PID(), PID)
        return method
    if not isinstance(old, DistributedCertificate) or old.black_box or not previous.certified:
        raise InputError(
            "A redesign starts from a certified result of auto, pid, distributed-gray-box or "
            "distributed-refined."
        )
    if method is None:
        refined = old.edge_P or previous.method == "distributed-refined"
        method = (DistributedRefined if refined else DistributedGrayBox)(specifications=old.specifications)
    _require_successor(
        previous, method, DistributedRefined if old.edge_P else DistributedGrayBox | DistributedRefined
    )
    if old.specifications.input_rms is not None or old.specifications.objective != "h2":
        raise UnsupportedProgramError(
            "input_rms and an H-infinity objective tie all agents together. Design afresh."
        )
    if method.specifications != old.specifications:
        raise InputError(f"A redesign keeps the old specifications, which are {old.specifications}.")
    return _Redesign(method, previous, old)


def _require_successor(previous: Result, method: Any, kinds: Any) -> None:
    if not isinstance(method, kinds):
        name = method.name if isinstance(method, SynthesisMethod) else method
        raise UnsupportedProgramError(f"{name} cannot take over from {previous.method}. Use that method.")


def _require_same_variant(previous: Result, method: Any) -> None:
    """Agents that do not compute keep their gains, so old and new must obey the same constraints."""
    hooks = method.overridden_hooks if isinstance(method, SynthesisMethod) else ()
    if "_design" in (*hooks, *previous.hooks):
        raise UnsupportedProgramError("A redesign does not call a method's own _design. Design afresh.")
    # Results of version 0.2.0 list no hooks, and show a variant by its name alone.
    varied = previous.hooks or previous.method not in (*METHODS, "analysis")
    if (varied or hooks) and (not hooks or method.name != previous.method):
        raise UnsupportedProgramError(
            f"The old gains are from {previous.method}, and a redesign must keep to the same _constrain. "
            "Pass that method, or design afresh."
        )


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class _OldStructuresFirst(ARMAXEstimator):
    structures: Any

    def fits(self, fitting: Fitting) -> Iterator[Fit]:
        if kept := fitting.refit_changed(self.structures, KEPT):
            yield kept
        yield from super().fits(fitting)


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class _Redesign(Successor):
    old: DistributedCertificate

    def usual_estimators(self, network: Network) -> list[Pair]:
        return [Pair(_OldStructuresFirst(self.previous.structures, local=True))]

    def _design(self, network: Network) -> Proposal:
        host, history = network.host, list[Round]()
        seeds = set(host.spread(dict.fromkeys(self._touched(network))))
        hops = 1
        while True:
            region = Region(network, network.graph.around(seeds, hops), self.previous.offered_gains, self.old)
            idle = not any(s.name in region.names for s in network)
            proposal = Proposal({}, DistributedCertificate({}, {}, {})) if idle else self._solve(region)
            solution = proposal.solution
            history += solution.history
            if not host.anywhere(proposal.gains is None):
                return self._merged(region, proposal).with_solution(history=history)
            if (
                host.anywhere(solution.interrupted or solution.stopped_by is Stop.TIME_LIMIT)
                or not region.boundary
            ):
                whole = proposal.gains is None and not region.boundary
                status = solution.status if whole else "not_converged"
                refusal = Proposal.none(sentences(solution.message, REFUSED), solution.stopped_by, status)
                return refusal.with_solution(history=history, interrupted=solution.interrupted)
            hops += 1 + hops // 3

    def _touched(self, network: Network) -> Iterator[str]:
        """Yield the agents that know something else than before, or whose edges have changed."""
        partners: dict[str, set[str]] = {}
        for i, j in self.old.supply:
            partners.setdefault(i, set()).add(j)
            partners.setdefault(j, set()).add(i)
        for s in network:
            refitted = s.variant != KEPT if isinstance(s, FittedSubsystem) else bool(self.previous.structures)
            known = self.previous.fingerprints.get(s.name, [""])[0]
            if (
                refitted
                or known != fingerprint(s)
                or partners.get(s.name, set()) != set(network.graph.peers[s.name])
            ):
                yield s.name

    def _solve(self, region: Region) -> Proposal:
        method = self.method
        if not region.boundary:
            return method._design(region.network)
        solver = with_few_rounds(method.solver, REGION_ROUNDS)
        theorem = RegionalTheorem(region, method.listener, method.lmi_variation)
        solution = theorem.completed(solver.solve(theorem.program()))
        if solution.values is None or not region.is_coupled:
            return attrs.evolve(
                theorem.proposal(solution),
                method="distributed-gray-box" if isinstance(method, DistributedRefined) else "",
            )
        history = list(solution.history)
        refined = refine(solver, RegionalRefinement(theorem, solution.values), history, SHARES)
        return refined.with_solution(history=history)

    def _merged(self, region: Region, new: Proposal) -> Proposal:
        """Join the region's gains and terms with the old ones of this process's other agents."""
        old, inner, own = self.old, new.certificate, region.whole.by_name
        assert isinstance(inner, DistributedCertificate)
        kept = [name for name in own if name not in region.names]
        tables: dict[str, Any] = {
            field: {name: getattr(old, field)[name] for name in kept} for field in ("P", "weights")
        }
        for field in ("supply", "edge_P"):
            tables[field] = {
                edge: term
                for edge, term in getattr(old, field).items()
                if any(end in own for end in edge)
                and all(end in region.whole.graph.neighbors for end in edge)
                and not region.names.issuperset(edge)
            }
        tables = {field: table | dict(getattr(inner, field)) for field, table in tables.items()}
        lacks_margin = region.whole.host.anywhere(bool(inner.P) and inner.margin < old.margin)
        certificate = attrs.evolve(old, **tables, margin=0.0 if lacks_margin else old.margin)
        gains: dict[str, Any] = {name: region.gains[name] for name in kept} | dict(new.gains)
        changed = tuple(name for name in own if name in region.names)
        return attrs.evolve(
            new, gains=as_gains(region.whole, gains), certificate=certificate, changed=changed
        )
