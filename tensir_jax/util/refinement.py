"""The loop that solves, reads the report, and refines. It runs on the host."""

from collections.abc import Callable
from typing import TypeVar

from tensir_jax.errors import LimitError

Plan = TypeVar("Plan")
Report = TypeVar("Report")


def refined_until_met(
    plan: Plan,
    solve: Callable[[Plan], Report],
    refined: Callable[[Plan, Report], Plan | None],
    *,
    strict: bool = True,
) -> tuple[Plan, Report]:
    """The last plan that was solved, such as a box or a grid, and what it gave.

    Args:
        plan: The first to try.
        solve: Gives a result, with the statuses and measurements that `refined` reads.
        refined: Gives a better plan, or None if the result is good or no plan would help. It raises
            a `LimitError` if the plan that is needed does not fit.
        strict: Whether to pass that error on. If not, the result says that it failed.
    """
    while True:
        report = solve(plan)
        try:
            better = refined(plan, report)
        except LimitError:
            if strict:
                raise
            better = None
        if better is None:
            return plan, report
        plan = better
