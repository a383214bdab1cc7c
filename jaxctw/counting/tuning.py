"""The tuned constants of the estimators that count contexts, each with its reason.

"Ablation" means a row of `python -m benchmarks.ablation`, which changes them one at a time.
They are read as `tuning.NAME` when a program is traced.
"""

# How a budget becomes paths and groups

SCORE_GROUPS = 32
"""Student's quantile is then within 4% of the normal one."""
KL_GROUPS = 16
"""Fewer, because there are `2d²` points, and each group is one more tree to weigh."""
FEWEST_GROUPS = 8
"""Large tables halve the groups down to this, where the quantile is 21% too wide."""
PATH_LENGTHS = 500, 2000, 8000
"""The shortest, the usual and the longest: long enough to forget a start, and short enough to leave
many paths to run side by side."""
SIDE_BY_SIDE = 32
"""Paths at a point, if those lengths allow. Fewer leave a CPU's vector lanes idle."""
ROUNDS = 12
"""The fewest that a main run is cut into, since what does not fill a round goes unspent."""
WARM_UP = 32, 50
"""One part in the first of an automatic path is dropped, and at least the second in symbols."""
VISITS_PER_CELL = 12
"""Symbols per cell and point, that a tree must have room for. KT's half count is then 4%."""
MOST_SPLITS, MOST_GROWN_CELLS = 2**15, 2**25
"""Limits on a grown tree, and on its cells in all tables. They keep an estimate under 2 GiB."""
BLOCK_CONTEXTS = 256
"""The contexts that are fitted together. Nearly every pruned tree has fewer, and fitting this many
takes milliseconds."""

# The pilot

PILOT_STAGES, LONG_STAGES = (1, 1, 1, 1, 1, 1, 2, 5), 2
"""Rounds in each. Six short stages search for the scale, and two long ones measure (ablation)."""
PILOT_PATH_LENGTH = 256
"""The shortest at which the context that each path loses is a small part of it."""
PILOT_TABLE = 2
"""Cells for each symbol of a short round. The last stage then has 5 visits a binary context."""
PILOT_CONTEXTS = 32
"""The pilot reads only the most visited leaves: it needs sizes, and not a matrix."""
CLEAR_EFFECT = 3
"""The normal score of a clear effect. Sixteen tests of an idle parameter pass it in 2% of runs."""
MEASURING_BIAS = 2
"""A long stage aims at a bias of this many standard errors, where a cubic term shows."""
LARGEST_CHANGE = 2.0
"""Of `log T` over a step. Past it, the rarer transitions are seen too seldom (ablation)."""
LONG_RUN_EFFECT, LONG_RUN = 5.0, 8
"""How much larger it is taken to be in runs this many symbols past the pilot's tree (ablation)."""
LARGEST_CUBIC = 0.25
"""The cubic term, over the linear one, past which it saturates and looks milder than it is."""
CUBIC_DISCOUNT = 3
"""Variances that are taken off a squared cubic term, so that noise seldom shortens a step."""
BIAS_SHARE = 0.4
"""The bias, in standard errors, that a step aims at. It takes 2 points off the coverage."""
OFF_CENTRE_COST, CURVED = 3, 0.03
"""Off-centre points must gain this factor where the cubic term is this large (ablation)."""

# The fit

LINKS = False, True
"""Whether each of the two links tried is the linear one (ablation)."""
SPLIT_PENALTY, WELL_VISITED = 3.0, 50
"""A split that gains this deviance a parameter is made, at a node with so many visits a symbol
(ablation). Akaike's 2 would let in splits that only add noise."""
CURVE_EVIDENCE, HANDOVER = 2.8, 3.0
"""The normal score past which the cubic takes over from the line, and how fast (ablation)."""
EXPECTED_GAP, GAP_EVIDENCE = 1, 3
"""The bias that the gap to the cubic is expected to show, in its standard errors, and the variances
that its square must pass to count for more. With less of it, intervals miss a slight curve; with
more, `stderr` is too large on a straight source (ablation)."""
TRUNCATION = 1
"""The share of the bias past the cubic that the errors count (ablation)."""

# The flags

BIAS_ERRORS = 2
"""Standard errors of step bias. The interval allows for a smaller one."""
TOLERATED_BIAS = 0.15
"""Of an entry, at steps that the pilot chose. On a response that saturates, the estimated bias is
several times too large, and the errors count it already."""
NOISE_BIAS_ERRORS = 1
"""The same for squared noise in `KLCurvature`: past it, `matrix ± 2 stderr` covers too seldom."""
DEPTH_ERRORS, DEPTH_SHARE = 1.5, 0.15
"""Memory counts if it changes an entry by so many standard errors, or by this share of it."""
SAMPLE_SHARE, SAMPLE_SIZES = 20, (2**11, 2**19)
"""One part in this of the symbols is tested for memory: at least so many per point, at most so many
in all. That finds a correlation of 1% to 3%."""
DEEP_TREE = 8
"""Past this depth the memory that is left is faint at each lag, so the sample is doubled."""
THIN_COUNT = 14
"""A grown tree pools the far end of a long branch, where it runs out of data. The share of the
information that this loses is about so many over the counts of the branch's cells. It is fitted to
the benchmarks' renewal process."""
RESIDUAL_CHANNELS = 3
"""Contrasts of the symbols. They are complete for four letters, and cost grows as their square."""
DRIFT_SCORE = 3.5
"""The normal score for one of five sums of correlations: under 1% false alarms."""
