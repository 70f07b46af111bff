"""What `jcopt run` prints, as JSON or as text."""

from typing import Any

import jax
import numpy as np

from jcopt.records.log import layout_in
from jcopt.result import Result, best_first, describe_share, named_shares, ran_on


def summarise(result: Result, target: float | None) -> dict[str, object]:
    """Runs are ordered as in the CEC competitions: feasible ones by f, then the others by violation."""
    ranked = result[best_first(result)]
    runs = len(result.fun)
    reached = result.evaluations_to_target[result.evaluations_to_target >= 0]
    places = {"best": 0, "median": (runs - 1) // 2, "worst": runs - 1}
    return {
        "seeds": runs,
        "budget": result.metadata["budget"],
        "target": result.metadata["target"],
        "feasible_rate": float(result.feasible.mean()),
        "success_rate": None if target is None else len(reached) / runs,
        **{name: _finite(ranked.fun[place]) for name, place in places.items()},
        "violations": {name: _finite(ranked.violation[place]) for name, place in places.items()},
        "best_x": [_finite(value) for value in ranked.x[0]],
        **({"best_variables": _named(ranked[0])} if "variables" in result.metadata else {}),
        **({"best_constraints": _constraints(ranked[0])} if "constraints" in result.metadata else {}),
        **({} if result.standard_error is None else {"standard_error": _finite(ranked.standard_error[0])}),
        **({} if result.reliability is None else {"reliability": _shares(ranked[0])}),
        **({"failures": result.failures, "first_failure": result.first_failure} if result.failures else {}),
        "evaluations": float(result.evaluations.mean()),
        "evaluations_to_target": float(reached.mean()) if len(reached) else None,
        **{name: result.metadata.get(name) for name in ("device", "back_end", "device_reason")},
        "status": result.message,
    }


def _named(run: Result) -> dict[str, object]:
    def for_json(value: object) -> object:
        return str(value) if isinstance(value, float) and not np.isfinite(value) else value

    layout = layout_in(run.metadata)
    named = layout.by_name(np.asarray(run.x)) if layout else {}
    values = {name: np.asarray(value).tolist() if run.evaluations else None for name, value in named.items()}
    return {name: jax.tree.map(for_json, value) for name, value in values.items()}


def _constraints(run: Result) -> dict[str, object]:
    return {name: jax.tree.map(_finite, np.asarray(value).tolist()) for name, value in run.constraints.items()}


def _shares(run: Result) -> dict[str, object]:
    return {
        name: jax.tree.map(_finite, {"share": share.tolist(), "standard_error": error.tolist()})
        for name, (share, error) in named_shares(run).items()
    }


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def as_text(summary: dict[str, Any]) -> str:
    def number(value: float | None, form: str) -> str:
        return "none" if value is None else format(value, form)

    rows = [("feasible rate", f"{summary['feasible_rate']:.1%}")]
    if summary["success_rate"] is not None:
        rows.append(("success rate", f"{summary['success_rate']:.1%} (target {number(summary['target'], '.10g')})"))
    for name, violation in summary["violations"].items():
        flag = "" if violation == 0 else f" (infeasible: violation {number(violation, '.3g')})"
        rows.append((name, number(summary[name], ".10g") + flag))
    rows += [(f"best {name}", str(value)) for name, value in summary.get("best_variables", {}).items()]
    rows.append(("best x", " ".join(number(value, ".8g") for value in summary["best_x"])))
    rows += [(f"constraint {name} ", str(value)) for name, value in summary.get("best_constraints", {}).items()]
    for name, own in summary.get("reliability", {}).items():
        share, error = (np.array(own[part], float) for part in ("share", "standard_error"))
        rows.append((f"reliability {name} ", describe_share(share, error)))
    if "standard_error" in summary:
        rows.append(("standard error of best", number(summary["standard_error"], ".3g")))
    if "failures" in summary:
        rows.append(("failures", f"{summary['failures']:,}; the first: {summary['first_failure']}"))
    if summary["success_rate"] is not None:
        rows.append(("evaluations to target", f"{number(summary['evaluations_to_target'], ',.0f')} (mean)"))
    rows += [("evaluations", f"{summary['evaluations']:,.0f} (mean)"), ("ran on", ran_on(summary))]
    rows.append(("status", summary["status"]))
    title = "{problem}: {algorithm}, {seeds} seeds, budget {budget:,}, {seconds:.1f} s".format(**summary)
    return "\n".join([title, *(f"  {label:<23}{text}" for label, text in rows)])
