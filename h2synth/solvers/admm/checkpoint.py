"""Saving and restoring the agents' iterates. docs/files.md describes the format."""

import glob
import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import input_error
from h2synth.core.linalg import spans
from h2synth.core.storage import write_atomically
from h2synth.lmi.program import Program
from h2synth.solvers.admm.central_path import CentralPath
from h2synth.solvers.admm.compile import CompiledPart

FORMAT = 1
# Where an agent's state has its best point.
BEST = slice(4, 6)
Stage = dict[str, tuple[str, Array]]


class Checkpoint:
    """One process's file. It holds, per stage of the method and per agent, a fingerprint and a vector."""

    def __init__(self, file: str | Path, program: Program) -> None:
        host, file = program.messenger.host, Path(file)
        self.label, self.messenger = program.label, program.messenger
        self.file = host.own_file(file)
        self.fingerprints = {
            part.name: str(part.fingerprint and part.fingerprint()) for part in program.parts
        }
        # With another number of processes than last time, an agent's state is in some other file.
        others = [file, *file.parent.glob(f"{glob.escape(file.name)}.rank*of*[0-9]")]
        sources = [self.file] if self.file.exists() else [other for other in others if other.exists()]
        self.stages: dict[str, Stage] = {}
        for source in sorted(sources, key=lambda source: source.stat().st_mtime):
            for label, stage in _read(source).items():
                self._require_same_problem(source, stage)
                own = {name: entry for name, entry in stage.items() if name in self.fingerprints}
                self.stages.setdefault(label, {}).update(own)

    def _require_same_problem(self, source: Path, stage: Stage) -> None:
        for name, (fingerprint, _) in stage.items():
            if (
                name not in self.messenger.graph.neighbors
                or self.fingerprints.get(name, fingerprint) != fingerprint
            ):
                raise input_error(
                    source,
                    f"this checkpoint is from another problem or method (subsystem {name!r} "
                    "differs). Delete it, or name another file.",
                )

    def save(self, path: CentralPath) -> None:
        vectors = (
            np.concatenate([piece.ravel() for piece in pieces]) for pieces in _state(path, *_iterates(path))
        )
        self.stages[self.label] = {
            name: (self.fingerprints[name], v) for name, v in zip(path.local.names, vectors)
        }
        entries = [
            (label, name, *entry) for label, stage in self.stages.items() for name, entry in stage.items()
        ]
        header = {"format": FORMAT, "agents": [[*entry[:3], len(entry[3])] for entry in entries]}
        content = io.BytesIO()
        text = np.frombuffer(json.dumps(header).encode(), np.uint8)
        np.savez(content, header=text, state=np.concatenate([entry[3] for entry in entries]))
        write_atomically(self.file, content.getvalue())

    def restore(self, path: CentralPath) -> None:
        """Continue from the saved iterates, if every agent has one.

        Processes may have saved in different rounds, so nothing saved is taken on trust.
        """
        stage, local, host = self.stages.get(self.label, {}), path.local, self.messenger.host
        missing = path.poll.totals(np.array([name not in stage for name in local.names]))
        if host.anywhere(bool(missing.any())):
            return
        x, w, best_x, best_w = _iterates(path)
        state, vectors = _state(path, x, w, best_x, best_w), [stage[name][1] for name in local.names]
        longer = [
            bool(part.part.retired) and len(vector) > sum(piece.size for piece in pieces)
            for part, vector, pieces in zip(local.parts, vectors, state)
        ]
        # Such a file's penalties are for other agreements, so only its best point is of use.
        earlier = host.anywhere(any(longer))
        for part, vector, pieces, retired in zip(local.parts, vectors, state, longer):
            if earlier:
                vector, pieces = _best_point(part, vector, retired), pieces[BEST]
            places = spans(piece.size for piece in pieces)
            if places[-1].stop != len(vector) or not (earlier or vector[0] > 0):
                raise input_error(
                    self.file, f"the state of {part.part.name!r} does not fit. Delete the checkpoint."
                )
            for piece, place in zip(pieces, places):
                piece[...] = vector[place].reshape(piece.shape)
        for joined, weights in ((x, w), (best_x, best_w)):
            for part, own, own_weights in zip(local.parts, local.split(joined), weights):
                own[len(own) - len(part.mixing) :] = part.mixing @ own_weights
        if not earlier:
            local.place(x, w)
            # Best points of different rounds seldom hold together, but any that has left the start once held.
            found = np.add.reduceat(~np.isclose(best_x, path.best_x), local.starts)
            logarithm, count, found = path.poll.totals(np.log(path.mu), 1.0, found)
            common = np.exp(logarithm / count)
            path.divide_mu(path.mu / common)
            path.mu, path.feasible = common, found > 0
        best_x = local.with_agreed(best_x, [links.agreed(best_x) for links in local.links])
        failing, cost = path.poll.totals(~local.holds(best_x), local.costs(best_x))
        path.keep(best_x, best_w, np.where(failing == 0, cost, np.inf))


def _iterates(path: CentralPath) -> tuple[Array, list[Array], Array, list[Array]]:
    return path.local.x, [w.copy() for w in path.local.w], path.best_x.copy(), [w.copy() for w in path.best_w]


def _best_point(part: CompiledPart, vector: Array, retired: bool) -> Array:
    """Return the best point in an agent's saved vector, without any entries that its part has retired."""
    plain, kept = len(part.cost) - len(part.mixing), [True]
    for key, place in part.places.items():
        kept += [True] * len(np.unique(place[place < plain]))
        kept += [False] * retired * part.part.retired.get(key, 0)
    kept += [True] * part.mixing.shape[1]
    point = vector[2 + len(kept) : 2 + 2 * len(kept)]
    return point[kept[: len(point)]]


def _state(
    path: CentralPath, x: Array, w: list[Array], best_x: Array, best_w: list[Array]
) -> list[list[Array]]:
    """List views of each agent's numbers, in the order of the file."""
    local = path.local
    # The combinations of many weights are left out: their basis depends on the machine's LAPACK.
    plain, best_plain = (
        [own[: len(own) - len(part.mixing)] for own, part in zip(local.split(joined), local.parts)]
        for joined in (x, best_x)
    )
    columns = path.mu[:, None], path.slack_weight[:, None], plain, w, best_plain, best_w
    state = [list(pieces) for pieces in zip(*columns)]
    for links in local.links:
        for agent, *pieces in zip(links.agent, links.z, links.force, links.M):
            state[agent] += pieces
    return state


def _read(file: Path) -> dict[str, Stage]:
    stages: dict[str, Stage] = {}
    try:
        with np.load(file, allow_pickle=False) as archive:
            header: Any = json.loads(archive["header"].tobytes())
            state = archive["state"].astype(float)
        version = header["format"]
        if version == FORMAT:
            for (label, name, fingerprint, _), span in zip(
                header["agents"], spans(a[3] for a in header["agents"])
            ):
                stages.setdefault(label, {})[name] = fingerprint, np.asarray_chkfinite(state[span])
    except (OSError, ValueError, KeyError, TypeError, EOFError, IndexError, zipfile.BadZipFile):
        raise input_error(
            file, "this is no h2synth checkpoint, or it is damaged. Name another file."
        ) from None
    if version != FORMAT:
        raise input_error(file, f"checkpoint format {version!r} is newer than this h2synth. Upgrade h2synth.")
    return stages
