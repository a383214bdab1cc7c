"""Merge rounds that do not depend on one another into wider ones, to suit the device.

A plan's rounds are narrow, so that one compiled program serves many budgets. A device is used best
by a block of a certain size. Merged rounds simulate the same paths, in fewer sequential steps.
"""

import dataclasses
import math

from jaxctw.runtime.devices import on_cpu
from jaxctw.steps.method import Pilot, Plan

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
    return _merged(plan, _best_divisor(plan.count, plan.rounds.batch.steps))


def widened_for_precision(plan: Plan) -> Plan:
    """The same for a plan that stops after any round from its `fewest` on."""
    most = min(plan.fewest // _PIECES, _block() // plan.rounds.batch.steps)
    fitting = [n for n in range(1, most + 1) if math.ceil(plan.fewest / n) <= plan.count // n]
    return _merged(plan, max(fitting, default=1))


def _merged(plan: Plan, at_once: int) -> Plan:
    plan = dataclasses.replace(plan, pilots=tuple(map(_merged_pilot, plan.pilots)))
    if (rounds := plan.rounds.together(at_once)) is None:
        return plan
    count, fewest = plan.count // at_once, math.ceil(plan.fewest / at_once)
    return dataclasses.replace(plan, rounds=rounds, count=count, fewest=fewest)


def _merged_pilot(pilot: Pilot) -> Pilot:
    at_once = _best_divisor(pilot.independent, pilot.rounds.batch.steps)
    if (rounds := pilot.rounds.together(at_once)) is None:
        return pilot
    return Pilot(rounds, pilot.count // at_once, pilot.independent // at_once)


def _best_divisor(count: int, cost: int) -> int:
    """The number of rounds that divides `count` and is nearest, by ratio, to filling a block."""
    wanted = _block() / cost
    largest = min(count, math.ceil(wanted**2))  # past this, a single round is nearer
    divisors = [n for n in range(1, largest + 1) if count % n == 0]
    return min(divisors, key=lambda n: abs(math.log(n / wanted)))


def _block() -> int:
    return _CPU_BLOCK if on_cpu() else _ACCELERATOR_BLOCK
