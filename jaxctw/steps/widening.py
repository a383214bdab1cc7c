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
_SLACK = 1.5  # the factor by which an accelerator's block may be larger or smaller
_PIECES = 3  # of a plan that may stop early or be cut short, which then errs by a third at the most


def mergeable_count(count: int, load: int) -> int:
    """Nearly `count` rounds of this `load`, but a whole number of blocks that suit an accelerator.

    Every device runs this number, so that a key draws the same rounds on each. Under
    `1 / sqrt(count)` of the rounds are dropped.
    """
    per_block = max(_ACCELERATOR_BLOCK / load, 1)
    if count <= per_block * _SLACK:
        return count
    sizes = range(math.ceil(per_block / _SLACK), math.floor(per_block * _SLACK) + 1)
    return count - min(count % size for size in sizes)


def steady_width(count: int, load: int) -> int:
    """Choose how many rounds to merge in all of several plans, most of which have `count` rounds.

    They then share their programs. A shorter plan is cut to a whole number of merged rounds.
    """
    most = max(int(_ACCELERATOR_BLOCK / load), 1)
    return max(count // max(math.ceil(count / most), _PIECES), 1)


def widened(plan: Plan) -> Plan:
    """Merge rounds into blocks that suit the device. The budget then enters the programs."""
    return _merged(plan, plan.width or _best_divisor(plan.count, plan.rounds.load))


def widened_for_precision(plan: Plan, affordable: int) -> Plan:
    """Merge the rounds of a plan that may stop anywhere from its `fewest` to the `affordable`."""
    most = min(plan.fewest // _PIECES, _block() // plan.rounds.load)
    fitting = [n for n in range(1, most + 1) if math.ceil(plan.fewest / n) <= affordable // n]
    return _merged(plan, max(fitting, default=1))


def _merged(plan: Plan, at_once: int) -> Plan:
    """Return the plan with so many of its rounds run as one, if its method allows that."""
    plan = dataclasses.replace(plan, pilots=tuple(map(_merged_pilot, plan.pilots)))
    if (rounds := plan.rounds.together(at_once)) is None:
        return plan
    count, fewest = plan.count // at_once, math.ceil(plan.fewest / at_once)
    return dataclasses.replace(plan, rounds=rounds, count=count, fewest=fewest)


def _merged_pilot(pilot: Pilot) -> Pilot:
    at_once = _best_divisor(pilot.independent, pilot.rounds.load)
    if (rounds := pilot.rounds.together(at_once)) is None:
        return pilot
    return Pilot(rounds, pilot.count // at_once, pilot.independent // at_once)


def _best_divisor(count: int, load: int) -> int:
    """The number of rounds that divides `count` and is nearest, by ratio, to filling a block."""
    wanted = _block() / load
    largest = min(count, math.ceil(wanted**2))  # past this, a single round is nearer
    divisors = [n for n in range(1, largest + 1) if count % n == 0]
    return min(divisors, key=lambda n: abs(math.log(n / wanted)))


def _block() -> int:
    return _CPU_BLOCK if on_cpu() else _ACCELERATOR_BLOCK
