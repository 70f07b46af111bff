"""Whether a checkpoint belongs to the call that wants to resume from it."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np

from jcopt.algorithms.settings import from_settings, settings_in_repr, to_settings
from jcopt.modelling.identity.description import Description, describe
from jcopt.modelling.identity.fingerprint import fingerprint
from jcopt.modelling.identity.programs import digest_of
from jcopt.modelling.identity.sources import source_digest
from jcopt.modelling.model import Model
from jcopt.modelling.tracing.formula import Formula
from jcopt.modelling.tracing.partition import partition
from jcopt.problem import definition_of
from jcopt.run.call import VERSIONS, Call
from jcopt.storage.archive import Header
from jcopt.xla.arrays import is_numeric

DATA, FORMULA, RULES = "problem (bounds, tolerances or data)", "problem formula", "budget, target or history"
SPOT_CHECKS, THOROUGH_CHECKS = 2, 8  # stored points that are evaluated again
Evaluate = Callable[[int, np.ndarray], np.ndarray | None]  # (f, g, h) in a row of the sweep; None if it cannot tell


class AnotherCallError(Exception):
    """Its message is the part that differs."""


class Validation:
    """`model` is that of a traced problem, or None for a black box. `known` is the digest of the known points."""

    def __init__(self, call: Call, model: Model | None, known: str | None) -> None:
        self._known = known
        problem, jobs, functions = call.problem, call.jobs, definition_of(call.problem).functions
        formula = model.function if model and isinstance(model.function, Formula) else None
        data = [leaf for leaf in jax.tree.leaves(jobs.args(0)) if is_numeric(leaf)] if model else ()
        given = definition_of(problem).tolerances_in(call.dtype.name).values()
        tolerances = [repr(sorted(t.items())) if isinstance(t, dict) else np.asarray(t, float) for t in given]
        self._call, self._runs_python = call, formula is None or bool(formula.rules)
        self.parts = {
            "dtype": call.dtype.name,
            DATA: fingerprint((jobs.box, tolerances, data, jobs.swept)),
            "sense (maximize)": str(functions.maximize),
            "set of variables": describe(text=functions.layout and functions.layout.text).digest,
            FORMULA: " ".join(["black box", *["with noise"] * functions.noisy, *functions.combination.split()])
            if formula is None or model is None
            else digest_of(formula.written.jaxpr)[0] + fingerprint(model.written_constants),
            "grid of settings": jobs.grid and describe(grid=jobs.grid.columns).digest,
            "algorithm": call.settings["algorithm"],
            RULES: fingerprint(call.rules),
            "list of seeds or x0": fingerprint((jobs.seeds, jobs.x0)),
        }
        self._at_start, self._changing = self._describe(), set[str]()

    def header(self) -> Header:
        """What the functions change as they run, such as a count of calls, is their state and not a setting."""
        before, now = self._at_start.entries, self._describe().entries
        self._changing |= {path for path in before.keys() | now.keys() if before.get(path) != now.get(path)}
        code = {path: entry for path, entry in before.items() if not _is_under(path, self._changing)}
        return {
            "identity": self.parts,
            "settings": to_settings(self._call.algorithm),
            "code": code,
            "known": self._known,
            "state": sorted(self._changing),
            "versions": VERSIONS,
            "source": source_digest(),
            "sorts_keys": definition_of(self._call.problem).functions.sorts_keys,
        }

    def compare(self, header: Header) -> tuple[int, list[str]]:
        """Raises for a difference. Returns how many points to evaluate again, and what may or may not have changed."""
        saved = header.get("identity", {})
        first_format = header["version"] == 1
        # Digests of code follow the way that JAX, Python or jcopt writes it down, which an upgrade changes.
        comparable = not first_format and header.get("versions") == VERSIONS
        stored = header["settings"] if "settings" in header else settings_in_repr(saved.get("algorithm", ""))
        for part, digest in self.parts.items():
            if first_format and part in (DATA, "sense (maximize)", "set of variables"):
                continue
            if part == "algorithm" and stored:
                # Built anew, so that neither a class's name nor an option added since makes a difference.
                if to_settings(from_settings(stored)) != to_settings(self._call.algorithm):
                    raise AnotherCallError(part)
            elif saved.get(part) != digest and (comparable or part != FORMULA):
                raise AnotherCallError(part)
        if header.get("known", self._known) != self._known:  # some files do not say
            raise AnotherCallError("table of known points")
        if first_format:
            return THOROUGH_CHECKS, []
        self._changing = set(header["state"])
        doubts = list(self._changed_code(header["code"], comparable, by_settings=bool(header.get("settings"))))
        if saved.get(FORMULA) != self.parts[FORMULA]:
            doubts.append("the formula")
        if not describe(algorithm=self._call.algorithm).certain:
            doubts.append("the algorithm, which holds objects that cannot be read")
        if doubts or not comparable or not self._at_start.certain:
            return THOROUGH_CHECKS, doubts
        return SPOT_CHECKS * self._runs_python, []

    def _changed_code(self, stored: Header, comparable: bool, by_settings: bool) -> Iterator[str]:
        """The paths at which a difference may be harmless. Any other difference raises."""
        now = self._at_start.entries
        for path in sorted(stored.keys() | now.keys()):
            old, new = stored.get(path), now.get(path)
            if _is_under(path, self._changing) or (old and new and old[0] == new.digest):
                continue
            if path.startswith("algorithm") and (by_settings or not comparable):
                continue
            if not comparable:
                if old and new:
                    yield path
            elif path.startswith("algorithm"):
                raise AnotherCallError(f"algorithm ({path} has changed)")
            elif old and new and old[1] == new.length:
                raise AnotherCallError(f"{FORMULA} ({path} has changed)")
            else:
                yield path

    def compare_first_format(self, header: Header, model: Model) -> None:
        """Format 1 has one digest of the model's arrays, and knew neither names nor `maximize`."""
        call = self._call
        data = partition(call.jobs.args(0), call.dtype)[0]
        digest = fingerprint(
            (dataclasses.replace(model, constants=model.written_constants, args=data), call.jobs.swept)
        )
        if header["identity"].get(DATA) != digest or call.problem.maximize:
            raise AnotherCallError(DATA)

    def _describe(self) -> Description:
        functions = definition_of(self._call.problem).functions
        roots = {name: getattr(functions, name) for name in ("objective", "ineq", "eq", "simulation")}
        roots["args"] = self._call.problem.args if self._call.jobs.swept is None else self._call.jobs.args(0)
        return describe(algorithm=self._call.algorithm, **(roots if self._runs_python else {}))


def still_holds(evaluate: Evaluate, points: Iterable[tuple[int, np.ndarray, np.ndarray]], sizes: np.ndarray) -> bool:
    """Whether the functions could be checked at stored points. Raises if their values, of typical `sizes`, differ."""
    eps = np.finfo(sizes.dtype).eps
    for row, x, stored in points:
        if (now := evaluate(row, x)) is None:
            return False
        if now.shape == stored.shape and np.allclose(now, stored, eps**0.6, eps**0.8 * sizes, equal_nan=True):
            continue
        if (again := evaluate(row, x)) is None or not np.array_equal(now, again, equal_nan=True):
            return False
        raise AnotherCallError(f"{FORMULA} (a stored point now has other values)")
    return True


def _is_under(path: str, roots: set[str]) -> bool:
    names = path.split(".")
    return any(".".join(names[:count]) in roots for count in range(1, len(names) + 1))
