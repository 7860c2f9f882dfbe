"""Every threshold of the search, with its reason. Variances are shares of var(y), and prices are in nats."""

# How many rows each stage sees.
SEARCH_ROWS = 20_000  # knots are placed on this many; the residuals of all rows are checked afterwards
SCREENED_ROWS = 1_000_000  # but for no more than these: what they cannot show is under 1e-4 of the noise
JOINT_ROWS = 400  # the pilot with every interaction is cubic in its rows
BLOCK_ROWS = 4_000  # enough to compare partitions; weaker interactions show in the residuals later

# The pilot.
PILOT_KNOTS = 24  # for each input: a spline on these follows any lengthscale that a few hundred rows can show
JOINT_INPUTS = 24  # past this, one block of all inputs is mostly prior, and the pilot has fewer knots
WIDE_PILOT_KNOTS = 8
ROWS_FOR_AN_INPUT = 10  # with fewer, the pilot starts from the inputs that correlate most with y
ITERATIONS = 30  # of Newton's method from a cold start; it seldom needs half
WARM_ITERATIONS = 8  # from the values of a similar fit
SCORING_ITERATIONS = 3  # enough to compare blocks
LINEARISATIONS = 6  # of another family, each time that the fit has changed; three usually do
FOUND = 0.05  # a joint pilot that errs by less on new rows has found the interactions, and needs no second start
FIRST_NOISE = 0.05
SHORT_LENGTH = 0.12  # a second start, for structure that a long lengthscale takes for noise
FEW_FOR_REPAIRS = 64  # rows; the scan of the residuals then has too few bins to tell one level from the next
SOME_ROUGHNESS = 1e-3  # enough for the evidence to say whether it wants more
TEMPERINGS = (
    1e-2,
    1e-3,
    1e-4,
    0.0,
)  # what a coarse basis misses swamps a heavy row's noise; as shares of a typical row's
HEAVY = 10.0  # times a typical weight; tempering makes no difference to lighter rows
PILOT_SIZE = 512  # the most knots that repairs may give the pilot, which is cubic in them
MOST_REPAIRS = 6  # of the pilot's knots, and as many again of the basis; each at least doubles its resolution somewhere

# Inputs and blocks.
LEAST_PRICE = 0.5  # of an input; it rises as the log of their number, since more inputs fit more by chance
FAMILY_PRICE = 1.0  # of any family but the Gaussian, whose results are the easiest to read
BEHIND = 0.1  # for each row: interactions help all families about alike, and seldom make up so much
DECISIVE = 0.5  # for each row: a gain that no prediction error overrules
WORSE = 1.05  # times the Gaussian's RMSE on rows left out, which overrules a smaller gain
TAILS = (
    0.15  # for each row: what Student's t must gain, as real noise is seldom quite Gaussian; gross outliers give 0.5
)
CLEAN = 1e-3  # smaller errors are the basis's own: they hide no wiggle, and their tails say nothing of outliers
LINK_PRICE = 0.5  # of letting one more input interact, besides the nats that it takes to say which pairs do
INPUT_NOISE = 1e-6  # inputs are tested at this much noise or more, so that rounding-sized effects count for nothing
THINNING = 3  # of the chosen pairs, how many of the weakest are tested one by one
FEW_BROKEN = 200  # if the mean breaks more rows of the shape, a QP to price them would take too long,
ROW_PRICE = 0.02  # and each is taken to cost about what it does in the QPs that are solved
HOPELESS = 2.0  # blocks that are expected to err so many times as much as others are not tried
PATIENCE = 2  # candidates in a row that may lose before the rest of their kind are skipped

# A loop with few rows.
PLAIN_KNOTS = 4  # for each input, the least on which a product of RBFs is any use
PLAINNESS = (
    3.0  # what a sum with its many more parameters must gain over that product: they fit about as much by chance
)
GATHERED = 10  # rows that come to lie near the optimum

# Cubic or piecewise linear.
LEVELS = 32  # an input that repeats at most this many values is discrete
SKEW = 0.3  # a larger gap between values and ranks needs a mesh too graded for a spline
REACH = 3.0  # so does a domain this many times as wide as the data
OVERSHOOT = 20.0  # the largest Lebesgue constant of a spline; cells that double one after another give 10
ROUGH = 1e-3  # an effect whose knots vary alone by more than this share has steps or kinks

# Knots.
UNRESOLVED = 0.3  # growth ends when the basis misses this share of the posterior's own variance
FEW_KNOTS = 12  # below this many in all, more cost nothing, and draws that are mere parabolas make poor bands,
FEW_KNOTS_TOLERANCE = 0.05  # so that share is only this part of itself
KNOT_PRICE = 2e-4  # and a knot must remove this share of it: large grids are slow to solve and to sample
NOISY_PRICE = 4.0  # up to so many times more under noise
CLEAN_UNRESOLVED = 0.02  # or this, without noise: that variance is then mostly at a few corners
REPLAN = 2.0  # growth resumes if, after training, so many times UNRESOLVED can be removed
PRECISION = 2e-9  # no variance below this is worth a knot: the noise floor is five times as large
FUTILE = 0.2  # nor is less than this share of what the shape costs, where the data contradict it
CLEARLY_NOISIER = 3.0  # two estimates of one noise seldom differ by more than this factor
MOST_BINDING = 350  # nor any, once so many rows bind: most would bind too, and slow each solve and draw
PROBES = 49  # places among which an input's next knots are chosen; more if it has many already,
MOST_PROBES = 129  # but their cost is cubic
LOOKAHEAD = 3  # knots weighed together, since one alone can seem useless
SINGLE_MOVES = 4  # rounds of one move each; later ones make ever more, so that few QPs are on large grids
SHORTLIST = 3  # how many moves are solved in such a round
HURRIED_KNOTS = 200  # what a fit that is out of time may still grow to, in a fraction of a second
SEPARATION = 1e-4  # by default, of the range; a knot at a value in the data needs only SLIVER
SLIVER = 1e-11  # a narrower cell is mostly rounding

# The check of the residuals.
BINS = 1_024  # along each input, by rank
ROWS_FOR_A_BIN = 4
SUSPICION = 0.3  # in sds above the largest score expected by chance; the evidence then has the last word
EVERYWHERE = 0.25  # the median squared bin over the mean one: 1 for a sine, 0.45 for noise, near 0 for a step
NOVELTY = 0.6  # about the share of a new hat that the old ones cannot imitate
SPIKE = 4  # without monotonicity, a feature needs about this many rows, or outliers would pass for structure
REPAIR_PRICE = 2.0  # of a repair, on top of the evidence's own penalty, for having been picked from many
FEATURE_PRICE = 5.0  # more for kinks, in full from FEATURE_ROWS on: real tables have endless small ones
FEATURE_ROWS = 1_000
MOST_PAIRS = 4  # tried together in a round
ALARM = 5.0  # in sds: structure that is beyond doubt
TWISTED = 3.5  # enough for one product that the user named, where ALARM is for the best of many
MATERIAL = 0.01  # structure left in the residuals is worth a warning from this share of var(y) on,
MATERIAL_TO_NOISE = 0.3  # if it is also this share of what the fit leaves unexplained
