"""Every small number by which floating point is given room. All are relative unless they say otherwise.

Only the first group carries soundness. The others steer searches whose results are then checked, so a poor
value there costs time, or a proof, and never makes a bound or a shield wrong.
"""

from fractions import Fraction

# --- Soundness rests on these. Below, u = 2^-53 is the largest relative error of one operation on doubles.

# A sum of n terms p·(x - y), with each p rounded from a rational, is off by at most (n + 3)·u times the sum of
# their sizes, to first order. The check of a Bellman inequality allows (n + 4) times this number, which is 2u.
MACHINE_EPSILON = 2.0**-52
# Moves a bound outwards past the rounding of a few operations, or of reading costs as fractions: it is 9u.
OUTWARD_ROUNDING = 1e-15
# A checked bound is for the rewards cost + μ·(probability of a violation), which are sums in doubles. A relative
# error in all rewards is at most that error in their expected total, and this is 90u.
REWARD_ROUNDING = 1e-14
# Sweeps approach a risk from below, but may start from unchecked values. A choice is refused, which is what local
# maximality rests on, only if the risk passes the bound by this much at least: 2,700u. Safety does not depend on it.
CLEARLY_ABOVE_BOUND = 3e-13
# `most_permissive` rests on HiGHS cutting off no shield. The bound is loosened by this much, absolutely, which is
# above HiGHS's own tolerances.
MILP_SLACK = 1e-5
# A probability below this is left out of HiGHS's program, which relaxes it further.
MILP_NEGLIGIBLE = 1e-6
# `check` takes a verdict from doubles only if the value is this far from its threshold: 100 times `CHECK_PRECISION`.
CHECK_MARGIN = 1e-6
# A verdict of multi(...) has to survive moving its thresholds by this much: 10 times `MULTI_PRECISION`.
MULTI_NUDGE = Fraction(1, 10**5)
# Segments eliminate k nodes without subtracting, in rows of n terms. Each step is exact for rows that are off by
# (k + 1)·(n + 8)·u at most, and a result is a quotient of polynomials of degree k + 1 in them with no negative
# coefficient. So it is off by less than (k + 1)³·(n + 8) times `MACHINE_EPSILON`, if no product underflows. A
# product of three factors above this number does not, and a segment with a smaller factor, or a cost above
# its inverse, is given up.
FAR_FROM_UNDERFLOW = 1e-90
# With costs of both signs, a cycle that gains less than this share of the costs in end components counts as free,
# since doubles cannot tell 0.1 + 0.2 - 0.3 from a gain. The bounds are then for costs on it that are off by this
# share of the totals.
CANCELLING_CYCLE = 1e-13

# Where ranges start at 0, nature can do without some successors if the others' upper ends sum to 1. For each term of
# that sum, this much less counts as 1 too, absolutely, since 0.7 + 0.2 + 0.1 is not 1 in doubles. That errs on the side
# of safety, and a model in which it would matter is refused.
CUT_SLACK = 2.0**-52

# --- What the user is promised. The manual states each.

DEFAULT_GAP = 0.001  # the gap between the bounds at which a result counts as optimal
NOISY_GAP = 0.05  # the default gap with random costs
DEFAULT_CONFIDENCE = 0.95  # the probability that all bounds of a run with random costs hold
LEAST_GAP = 1e-9  # the least gap that can be asked for: bounds are rounded outwards, so they never meet
SAME_COST = 1e-9  # costs that differ by less are one cost, computed in two ways
SINGLE_PRECISION = 2.0**-22  # the error of a few operations on float32 rewards
SUM_OF_PROBABILITIES = Fraction(1, 10**5)  # PRISM's own tolerance for a distribution
UNNOTICED_SUM = Fraction(1, 10**9)  # doubles, or rounding to a dozen decimals, miss 1 by less
# A float in a table stands for a fraction up to this denominator if it is this near. The second is for float32.
FLOAT_FRACTIONS = ((10**6, Fraction(1, 10**14)), (10**3, Fraction(1, 2**22)))
CHECK_PRECISION = Fraction(1, 10**8)  # what `check` asks of Storm for a value
MULTI_PRECISION = Fraction(1, 10**6)  # what `check` asks of Storm for multi(...), absolutely

# --- Proposing certificates and bounds

CERTIFICATE_MARGINS = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4)  # a wider one is tried if too much is left to repair
THINNEST_MARGIN = 4e-15  # the last margin, for where the first overshoots the safety bound
STEP_SLACK = 4e-14  # the slack of a step where margins fail: ten times what iterating leaves in an equation
LEAK = 1e-12  # the slack of a step in a lower bound: ten times the least gain that policy iteration follows
LOOSE_LOWER_BOUND = 1e-7  # a checked bound this far below its estimate is worth another proposal
TIE = 1e-9  # on a large model, only a risk this near its bound is worth long rationals
TINY_BOUND = 1e-9  # for a bound below this, multiples of 2^-62 may be too coarse
CLEARLY_BELOW_BOUND = 2e-11  # a shield nearer than this to its bound needs its certificate before it grows on
NEAR_BOUND = 1e-10  # a policy this far below the bound, or `NOISE` above it, is judged by its certificate
CLEARLY_UNSAFE = 1e-6  # a policy this far above the bound is not worth trying for a certificate
LOOSE_BOUND = 1e-10  # an upper bound this far above the cost is worth rationals
LOOSE_BOUND_IF_LARGE = 1e-7  # takes the place of `LOOSE_BOUND` on a large model
# A potential is proposed for costs that are this much lower, so that it passes its check.
POTENTIAL_SLACK = 1e-11
STORM_PRECISIONS = (1e-12, 1e-6)  # the finest that doubles can reach, and the coarsest that is asked for

FREE_COST = 1e-8  # a cycle whose costs are below this share of the largest invites a scheduler to loiter

# --- Asking Storm in `check`

NEARLY_ONE = 1 - Fraction(1, 10**7)  # above it, a double says too little about the rest of the distribution
SMALL_FOR_MULTI = 0.01  # an absolute precision says too little about a value below this
COARSER_CURVES = [Fraction(1, 10**digits) for digits in range(2, 6)]  # each digit of a curve takes longer
# A toll on each step shows in no double, but makes idling for ever cost infinity.
IDLING_TOLL = Fraction(1, 10**40)

# --- Iterating

CONVERGED = 4e-15  # a Gauss-Seidel sweep that moves nothing by more has reached the last bits
LEAST_CHANGE = 1e-13  # a smaller gain or rise may be rounding, and following it could go on for ever
NOISE = 1e-12  # values from different orders of summing count as equal within this
LEAST_IMPROVEMENT = 1e-10  # a scheduler has to be cheaper by this much to be worth a certificate
SAME_VALUE = 1e-9  # two solutions of the same equations, or a solution and its proven bound
DUAL_NOISE = 1e-14  # the rounding in μ·λ, below which the search for μ cannot see
# BiCGSTAB starts again once its residual is this much smaller, since that drifts from the true one.
KRYLOV_GAIN = 1e-9
GAP_RESERVE = 1e-6  # a search closes the gap a little further than asked, so that rounding cannot reopen it

# --- Using up a bound. These shares of it are left over, which gives the certificate room.

BOUND_RESERVE = 1e-9  # for a deterministic scheduler
MIX_RESERVES = (0, 5e-11, 1e-8, 1e-6, 1e-4)  # for a mix in one state, tried in turn
WEIGHT_RESERVES = (1e-9, 1e-6, 1e-3)  # for the weight of a mix in several states, tried in turn
COLUMN_RESERVES = (1e-9, 1e-7, 1e-5, 1e-3)  # for a mix under several constraints, tried in turn
FALLBACK_WEIGHTS = (1e4, 1e7, 1e10, 1e13)  # the steps that using up a whole bound is worth, tried in turn
MIX_SHORTFALL = 1e-5  # against nature, a mix that leaves less of a bound unused is not corrected further
PEAK_GAP = 1e-7  # the gap to which the multipliers are searched for where nature keeps the bounds apart
MASTER_TOLERANCE = 1e-9  # in shares of each bound: ten times the finest that HiGHS can be asked for

# --- Stand-ins for zero, which are absolute

SMALLEST_DOUBLE = 5e-324
TINY = 1e-300  # keeps a logarithm or a quotient finite
NEGLIGIBLE_VALUE = 1e-60  # an iteration does not wait for a cost, a risk or a count of visits to move by less
LEAST_RISK = 1e-30  # keeps the first guess at μ finite, with room to multiply it further
LEAST_VISITS = 1e-6  # added to each node's visits, so that choices off the plan have an order too
LEAST_FLOW = 1e-12  # added to the flow into each node, so that choices off the plan have an order too
STEP_COST = 1e-9  # as a share of the least cost: it makes a cycle of free choices lose its appeal
SMALLEST_FOR_STORM = 1e-280  # Storm writes a number as a quotient, whose denominator must fit a double
CANCELLATION = 1e-15  # what doubles may leave of a probability such as 1-0.7-0.3

# --- Showing results

SEVEN_DIGITS = 1e-7  # numbers this close print the same
FLAT_AXIS = 1e-5  # a narrower range has no ticks that differ
AGREES_WITH_STORM = 1e-6  # a value of Storm's that is this near to the bounds agrees with them
STORM_MULTI_PRECISION = 2e-4  # twice Storm's own precision for multi(...), which is absolute
VERIFIED_RISK = Fraction(1, 2**60)  # `verify` encloses a risk this narrowly, which is good to a double
LEAST_VERIFIED_RISK = Fraction(1, 2**200)  # a smaller risk is enclosed only as narrowly as this one
