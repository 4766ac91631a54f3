"""Breaks each expression that computes a bound, an error or a verdict, and lists the breaks that no test catches.

    python scripts/mutate.py [FUNCTION...]

A break swaps an operator or a comparison, drops a `not` or a minus, swaps `min` and `max`, or halves a result.
"""

import ast
import inspect
import os
import sys
import textwrap
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import pytest

TESTS = Path(__file__).parents[1] / "tests" / "evaluation" / "test_claims.py"
TARGETS = {
    "evaluation.bounds": "searched_bound gap_of error_of decide heeding_outcomes heeding_safety _disagreement",
    "evaluation.control_variates": "sampling_error",
    "evaluation.endless_play": "tail_error",
    "evaluation.gap": "WorstCase.worst_start Gap.is_infeasible Gap.decision Gap._outcome_range Gap.outcome_gap "
    "Gap._outcome_error Gap.is_bounded Gap.summary",
    "evaluation.grid.checks": "Earned.mean Earned.sampling_error Earned.residual earned share_outside",
    "evaluation.grid.replies": "ends_of _best_from_each_start",
    "evaluation.grid.solution": "Checked.unexplained Checked.error GridSolution._leaves GridSolution.why_no_value "
    "GridSolution._coarseness GridSolution.bound",
    "evaluation.judging": "Judge._safety",
    "evaluation.meter": "GapMeter._gap",
    "evaluation.safe_set": "Calibration.summary SafeSet.margin",
    "evaluation.target": "relative_gap",
    "saved.attack": "claim_of",
}
SWAPS = {
    ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult, ast.And: ast.Or, ast.Or: ast.And,
    ast.BitAnd: ast.BitOr, ast.BitOr: ast.BitAnd, ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Gt: ast.LtE, ast.GtE: ast.Lt,
    ast.Eq: ast.NotEq, ast.NotEq: ast.Eq, ast.Is: ast.IsNot, ast.IsNot: ast.Is,
}  # fmt: skip
NAMES = {"min": "max", "max": "min", "minimum": "maximum", "amax": "amin", "argmax": "argmin", "abs": "float"}


def broken(node: ast.AST) -> Iterator[str]:
    """Other source for one expression."""
    copy = ast.parse(ast.unparse(node), mode="eval").body
    if isinstance(copy, ast.BinOp | ast.BoolOp) and type(copy.op) in SWAPS:
        # A sign is 1 or -1, so to divide by it is no break.
        is_signed = isinstance(copy, ast.BinOp) and "sign" in (ast.unparse(copy.left), ast.unparse(copy.right))
        yield (
            f"-({ast.unparse(copy)})"
            if is_signed
            else ast.unparse(type(copy)(**vars(copy) | {"op": SWAPS[type(copy.op)]()}))
        )
        if isinstance(copy.op, ast.Add | ast.Sub):
            yield f"({ast.unparse(copy)}) / 2"
    elif isinstance(copy, ast.Compare) and type(copy.ops[0]) in SWAPS:
        copy.ops[0] = SWAPS[type(copy.ops[0])]()
        yield ast.unparse(copy)
    elif isinstance(copy, ast.UnaryOp):
        yield ast.unparse(copy.operand)
    elif isinstance(copy, ast.Call):
        field = "id" if isinstance(copy.func, ast.Name) else "attr"
        if (name := getattr(copy.func, field, None)) in NAMES:
            setattr(copy.func, field, "clone" if (field, name) == ("attr", "abs") else NAMES[name])
            yield ast.unparse(copy)


def mutants(function: Any) -> Iterator[tuple[str, Any]]:
    source = textwrap.dedent(inspect.getsource(function))

    def expressions(tree: Any) -> list[ast.expr]:
        return [
            each
            for statement in tree.body[0].body
            for each in ast.walk(statement)
            if isinstance(each, ast.BinOp | ast.BoolOp | ast.Compare | ast.UnaryOp | ast.Call)
        ]

    for number, node in enumerate(expressions(ast.parse(source))):
        for text in broken(node):
            target = expressions(tree := ast.parse(source))[number]
            replacement = ast.parse(text, mode="eval").body
            target.__class__, target.__dict__ = type(replacement), vars(replacement)
            module = compile(ast.unparse(tree), "<mutant>", "exec")
            code = next(each for each in module.co_consts if getattr(each, "co_name", "") == function.__name__)
            yield f"{ast.unparse(node)}  ->  {text}", code


def passes(function: Any, code: Any) -> bool:
    if os.fork():
        return os.wait()[1] == 0
    function.__code__ = code
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    os._exit(pytest.main([str(TESTS), "-x", "--tb=no", "--noconftest", "-p", "no:cacheprovider"]))


def main(wanted: list[str]) -> int:
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    if pytest.main([str(TESTS), "-q", "--noconftest"]):  # Each fork then has its imports already.
        return 1
    count = survivors = 0
    for module, names in TARGETS.items():
        for name in (each for each in names.split() if each in wanted or not wanted):
            found: Any = import_module(f"ray_stackelberg.{module}")
            for part in name.split("."):
                found = inspect.getattr_static(found, part)
            for wrapper in ("fget", "func", "__func__"):
                found = getattr(found, wrapper, found)
            for change, code in mutants(function := inspect.unwrap(found)):
                count += 1
                if passes(function, code):
                    survivors += 1
                    print(f"{name}: {change}", flush=True)
    print(f"{count - survivors} of {count} breaks were caught.")
    return int(survivors > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
