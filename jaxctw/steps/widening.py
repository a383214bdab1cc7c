"""Merge rounds that do not depend on one another into wider ones, to suit the device.

A plan's rounds are narrow, so that one compiled program serves many budgets. A device is used best
by a block of a certain size. Merged rounds simulate the same paths, in fewer sequential steps.
"""

import dataclasses
import math

from jaxctw.runtime.devices import on_cpu
from jaxctw.steps.method import Plan

# Time steps in flight. A CPU's stay in its last cache, and an accelerator's take about 1 GiB.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**21, 2**26
_PIECES = 3  # of the first look at a precision; the search then overshoots by a third at the most


def mergeable_count(count: int, cost: int) -> int:
    """Nearly `count` rounds of this `cost`, but a whole number of an accelerator's blocks.

    Every device runs this number, so that a key gives one estimate. Either the number of blocks is
    fixed or their size is, whichever drops fewer rounds. That is under `1 / sqrt(count)` of them.
    """
    per_block = max(round(_ACCELERATOR_BLOCK / cost), 1)
    blocks = max(round(count / per_block), 1)
    return count - min(count % blocks, count % per_block)


def widened(plan: Plan) -> Plan:
    """The same paths in blocks that suit the device. The budget then enters the programs."""
    return _with_wide_rounds(_with_wide_pilot(plan), _best_divisor(plan.count, plan.rounds.cost))


def widened_for_precision(plan: Plan) -> Plan:
    """The same for a plan that stops after any round from its `fewest` on."""
    most = min(plan.fewest // _PIECES, _block() // plan.rounds.cost)
    fitting = [n for n in range(1, most + 1) if math.ceil(plan.fewest / n) <= plan.count // n]
    return _with_wide_rounds(_with_wide_pilot(plan), max(fitting, default=1))


def _with_wide_rounds(plan: Plan, merged: int) -> Plan:
    if (rounds := plan.rounds.together(merged)) is None:
        return plan
    count, fewest = plan.count // merged, math.ceil(plan.fewest / merged)
    return dataclasses.replace(plan, rounds=rounds, count=count, fewest=fewest)


def _with_wide_pilot(plan: Plan) -> Plan:
    if plan.pilot is None:
        return plan
    merged = _best_divisor(plan.pilot_run, plan.pilot.cost)
    if (pilot := plan.pilot.together(merged)) is None:
        return plan
    count, run = plan.pilot_count // merged, plan.pilot_run // merged
    return dataclasses.replace(plan, pilot=pilot, pilot_count=count, pilot_run=run)


def _best_divisor(count: int, cost: int) -> int:
    """The number of rounds that divides `count` and is nearest, by ratio, to filling a block."""
    wanted = _block() / cost
    largest = min(count, math.ceil(wanted**2))  # past this, a single round is nearer
    divisors = [n for n in range(1, largest + 1) if count % n == 0]
    return min(divisors, key=lambda n: abs(math.log(n / wanted)))


def _block() -> int:
    return _CPU_BLOCK if on_cpu() else _ACCELERATOR_BLOCK
