"""Running a distributed method on the ranks of a communicator."""

import math
import os
import time
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import attrs

from h2synth.agents.graph import Graph
from h2synth.agents.mpi import MPIHost, PeerStoppedError, on_all_ranks, partition, world
from h2synth.core.arrays import as_names
from h2synth.core.errors import InputError, require_type
from h2synth.design.certification import FAILURES, failure
from h2synth.design.method import SynthesisMethod
from h2synth.design.methods.distributed import DistributedGrayBox
from h2synth.design.pipeline import Design, options_of
from h2synth.design.plug_and_play.redesign import starting_from
from h2synth.design.results.result import Result
from h2synth.design.results.shares import join_shares
from h2synth.design.results.writing import PLAIN_FIELDS
from h2synth.interrupts import deferred_interrupt
from h2synth.model.fingerprint import digest
from h2synth.model.network import Network, NetworkShare, require_same_signals
from h2synth.model.problem_file.reading import ProblemFile
from h2synth.model.specifications import require_known_inputs
from h2synth.model.subsystem import Subsystem
from h2synth.sets.confidence import weakest
from h2synth.validation.model_check import severity
from h2synth.validation.sampling import weakest_sampling

# What a rank tells all others of its result. None of it holds data, a model or a gain.
PUBLIC_FIELDS = (*PLAIN_FIELDS, "method", "stopped_by", "dt", "confidence", "model_check", "history", "hooks")


@attrs.frozen(eq=False)
class _Layout:
    graph: Graph
    ranks: dict[str, int]
    build: Callable[[Collection[str]], Sequence[Subsystem]]
    dt: float | None = None


def design_with_mpi(
    problem: Any,
    method: SynthesisMethod | None = None,
    *,
    comm: Any = None,
    collect: bool = True,
    previous: Result | None = None,
    guarantee: str = "any",
) -> Result:
    """Design with the agents spread over MPI ranks. Every rank must call this.

    A rank talks only to the ranks that hold its agents' neighbours, apart from starting and
    collecting the result. An error on one rank is raised on all.

    Parameters
    ----------
    problem : path, Network, or sequence of Subsystem
        Of a problem file, a rank opens only its own subsystems' data. A sequence is this rank's
        own subsystems, and only their names and neighbours are shared.
    method : SynthesisMethod, optional
        :class:`Auto` or a distributed method; :class:`DistributedGrayBox` by default.
    comm : mpi4py communicator, optional
    collect : bool
        Whether rank 0 gets the whole result. Otherwise it gets, as the other ranks do, the status
        and bound of the whole with only its own gains and its part of the certificate.
    previous : Result, optional
        The whole result for the network before a change, as for :func:`redesign`.
    guarantee : {"any", "proof", "sampled"}
        As for :meth:`SynthesisMethod.design`.
    """
    if previous is not None:
        method = starting_from(previous, method)
    # A rank that only waits must not leave at Ctrl-C, or the others would wait for it for ever.
    with deferred_interrupt():
        comm = world() if comm is None else comm
        return _design(problem, method or DistributedGrayBox(), comm, collect, guarantee)


def _design(problem: Any, method: SynthesisMethod, comm: Any, collect: bool, guarantee: str) -> Result:
    started = time.perf_counter()
    layout = _layout(problem, comm)
    busy = comm.rank in layout.ranks.values()
    working = comm.Split(int(not busy))
    try:
        share = on_all_ranks(
            comm, lambda: _design_share(method, layout, working, guarantee) if busy else None
        )
    finally:
        working.Free()
    verdicts = [one for one in comm.allgather(share and _verdict(share)) if one is not None]
    failed = [verdict for verdict, _ in verdicts if verdict.status != "no_guarantee"]
    lead = max(
        failed or [verdict for verdict, _ in verdicts],
        key=lambda one: (
            one.status == "infeasible",
            severity(one.model_check),
            len(one.message),
            one.message,
        ),
    )
    seconds = time.perf_counter() - started
    if failed:
        return attrs.evolve(lead, seconds=seconds)
    held = comm.allgather(share and (share.hinf_bound, share.inputs))
    require_known_inputs(
        options_of(method).specifications, [name for one in filter(None, held) for name in one[1]]
    )
    if share and share.certificate and share.hinf_bound:
        # A certificate for one level holds for any larger one.
        proven = attrs.evolve(share.specifications, hinf=max(one[0] for one in filter(None, held)))
        share = attrs.evolve(share, certificate=attrs.evolve(share.certificate, specifications=proven))
    bound = math.sqrt(math.fsum(own**2 for _, own in verdicts)) * (1 + 1e-14)
    share = attrs.evolve(
        share or attrs.evolve(lead, status="certified", h2_bound=bound, gains={}), h2_bound=bound
    )
    # A rank's own signals stay with it.
    tests = list(filter(None, comm.allgather(share.sampling and attrs.evolve(share.sampling, signals={}))))
    if tests:
        early, signals = (
            math.hypot(*(one.h2_bound for one in tests)),
            share.sampling.signals if share.sampling else {},
        )
        share = attrs.evolve(
            share, sampling=attrs.evolve(weakest_sampling(tests), h2_bound=early, signals=signals)
        )
    share = attrs.evolve(
        share,
        seconds=seconds,
        models=tuple(model.stored() for model in share.models),
        converged=all(v.converged for v, _ in verdicts),
        message=lead.message,
        interrupted=any(v.interrupted for v, _ in verdicts),
        model_check=lead.model_check,
        confidence=weakest(v.confidence for v, _ in verdicts),
    )
    # Each rank's part of the model stays with it.
    shares = comm.gather(attrs.evolve(share, models=())) if collect else None
    return (
        join_shares([one for one in shares if one.gains], list(layout.graph.neighbors)) if shares else share
    )


def _verdict(share: Result) -> tuple[Result, float]:
    """Strip a share of all that is private."""
    status = "no_guarantee" if share.certified else share.status
    public = {field: getattr(share, field) for field in PUBLIC_FIELDS}
    return Result(status=status, **public), share.h2_bound or 0.0


def _layout(problem: Any, comm: Any) -> _Layout:
    """Agree on the graph, and on the names of the states that cross its edges."""
    known = on_all_ranks(comm, lambda: _whole(problem, comm.size))
    if len(set(comm.allgather(known and known[1]))) > 1:
        raise InputError("The ranks were given different problems. Give each the same graph and states.")
    if known is not None:
        return known[0]
    held = comm.allgather([(s.name, s.states, s.inputs, s.neighbors, s.neighbor_inputs) for s in problem])
    names, states, inputs, neighbors, acting = zip(*(entry for own in held for entry in own))
    graph = Graph(dict(zip(as_names(names, "The network"), map(tuple, neighbors))))
    for kind, actual, listed in [
        ("states", dict(zip(names, states)), neighbors),
        ("inputs", dict(zip(names, inputs)), acting),
    ]:
        for name, seen in zip(names, listed):
            require_same_signals(name, seen, actual, kind)
    return _Layout(
        graph, {name: rank for rank, own in enumerate(held) for name, *_ in own}, lambda _: problem
    )


def _whole(problem: Any, ranks: int) -> tuple[_Layout, str] | None:
    """Return the layout of a whole problem with a digest of its names; None for one rank's subsystems."""
    if isinstance(problem, Network):
        graph, dt, states = problem.graph, problem.dt, problem.states
        build: Callable[[Collection[str]], Sequence[Subsystem]] = partial(_named, problem)
    elif isinstance(problem, str | os.PathLike):
        file = ProblemFile(problem)
        graph, dt, states, build = file.graph, file.period, tuple(file.signals), file.subsystems
    elif isinstance(problem, Sequence) and problem and all(isinstance(one, Subsystem) for one in problem):
        return None
    else:
        raise InputError("problem must be a path, a Network, or this rank's subsystems (one or more).")
    layout = _Layout(graph, partition(graph, min(ranks, len(graph))), build, dt)
    return layout, digest([graph.neighbors, states])


def _design_share(method: SynthesisMethod, layout: _Layout, comm: Any, guarantee: str) -> Result:
    host = MPIHost(comm, layout.graph, layout.ranks)
    try:
        own = layout.build([name for name in layout.graph.neighbors if layout.ranks[name] == comm.rank])
        share = NetworkShare(subsystems=own, dt=layout.dt, graph=layout.graph, host=host)
        require_type(method, SynthesisMethod, "method")
        if not method.traits.distributed:
            raise InputError(f"{method.name} cannot run on MPI. Use a distributed method.")
        try:
            return SynthesisMethod.design(method, share, guarantee=guarantee)
        except FAILURES as error:
            return Design(method, share).refused(failure(error)).result
    except PeerStoppedError:
        # The rank that stopped first reports its error or its status; this one has nothing to add.
        return Result(status="solver_failed", method=method.name)
    finally:
        host.leave()


def _named(network: Network, names: Collection[str]) -> list[Subsystem]:
    return [network[name] for name in names]
