"""The numbers that steer the search, each with its reason. Variances are shares of var(y).

`python -m benchmarks.scorecard run --set NAME=VALUE` shows what one of them is worth.
"""

# How much each stage sees.
SEARCH_ROWS = 20_000  # Knots are placed on this many rows, and the residuals of the others are tested afterwards.
SCREENED_ROWS = 1_000_000  # No more rows are tested, since what these cannot show is under 1e-4 of the noise.
JUDGED_ROWS = 4_000  # Candidates are compared on this many rows; weaker interactions show in the residuals later.
JOINT_ROWS = 400  # The pilot with every interaction sees this many rows, because its cost is cubic in them.
JOINT_INPUTS = 24  # With more inputs, one block of them all would be mostly prior, so only the active ones join it.
TESTED_ENTRIES = 4_000_000  # The test of the residuals handles this many rows times sets of inputs.
MANY_LEVELS = 256  # A category with more levels only shifts the function, unless the rows show that it interacts.

# The pilot.
PILOT_KNOTS = 24  # A spline on this many knots follows any lengthscale that a few hundred rows show without a test.
FIRST_NOISE = 0.05  # Training starts from this noise.
SHORT_LENGTH = 0.12  # A second start has this lengthscale, since few rows cannot show a wiggle in the residuals.
ITERATIONS = 30  # Training gets at most this many of Newton's steps, and seldom needs half of them.
WARM_ITERATIONS = 8  # It gets this many from the hyperparameters of a similar fit.
QUICK_ITERATIONS = 3  # This many are enough to compare candidates, and are made however late it is.
CLEAN = 1e-3  # Errors below this are those of the basis, so they hide no wiggle and say nothing of outliers.
RINGING = 1e-6  # Splines ring by about this much at a kink, so a smaller effect or cost of the shape counts as none.
CLEARLY_NOISIER = 3.0  # Two estimates of one noise seldom differ by more than this factor.
TEMPERING = 1e-2  # This share of a typical row's noise is added to every row's, to cover what a coarse basis misses.

# The judge.
DECISIVE = 5.0  # A gain of this many nats in log marginal likelihood settles a tie: "very strong", to Kass and Raftery.
HEAVY_TAILS = 0.15  # Student's t must suit the errors better by this many nats a row, as real noise is never normal.
PATIENCE = 2  # After this many candidates in a row have lost, the rest of their kind are skipped.

# The test of the residuals.
SUSPICION = 0.05  # A repair is tried if pure noise would show as much structure anywhere with this chance.
ALARM = 1e-5  # A warning needs this much smaller chance, because every fit is tested and nobody asked for it.
MATERIAL = 0.01  # It also needs the structure to have this much variance,
MATERIAL_TO_NOISE = 0.3  # and this share of all that the fit leaves unexplained.
CELLS_FOR_A_CYCLE = 3  # A sinusoid needs this many cells in a period, and this many periods, to show as one.
OVERTONES = 32  # A season is tested with up to this many sinusoids, which follow any profile of a year in weeks.
FOLDS = 10  # Its periods are left out in this many groups, to see whether it repeats.
NOVELTY = 0.6  # About this share of a new hat's squared norm lies outside the span of the old ones.
ROWS_FOR_A_KINK = 3  # Unless the input is monotone, a kink needs so many rows, or an outlier would pass for one.
MOST_REPAIRS = 6  # Each repair about doubles the resolution somewhere, so more are seldom of use.

# The noise.
OUTLYING = 8.0  # An error of this many times the usual size is an outlier, and must not shape the noise's profile.
LOPSIDED = 1.3  # One variance, or the length of one tail, is clearly larger than another from this ratio on.
VARIED = 1 / 3  # A link matters only if the mean's sd is at least this share of its size.
MARGIN = 0.01  # A response counts as at an end of its family's range within this share of its typical size.
PILED = 0.01  # If this share of the rows, and at least three, lie on the least or largest y, its range ends there.

# Cubic or piecewise linear.
SKEW = 0.3  # A larger gap between an input's values and its ranks needs knots too uneven for a spline.
WIDE_DOMAIN = 3.0  # So does a domain that is this many times as wide as the data.
OVERSHOOT = 20.0  # The largest Lebesgue constant of a spline. Cells that double one after another give 10.
ROUGH = 1e-3  # An effect has steps or kinks if more than this share of its variance is independent from knot to knot.

# Knots.
UNRESOLVED = 0.05  # Growth ends when the basis misses only this share of the posterior's own variance.
FEW_KNOTS = 12  # A short axis has up to this many knots. Longer ones are refined by several knots at once.
KNOT_PENALTY = 2e-4  # A knot must remove this share of that variance, since large grids are slow to solve and sample.
PRECISION = 2e-9  # No variance below this is worth a knot, since the floor of the noise is five times as large.
MOST_BINDING = 350  # Once this many inequalities bind, those of new knots would bind too, and only slow the solves.
SHORTLIST = 3  # The first rounds solve this many moves, and take the best by the paper's criterion.
QUICK_KNOTS = 200  # A solve on this many knots takes a fraction of a second, so even a late fit may grow to it.

# Ridges.
INDEX_KNOTS = 5  # Each input enters an index through a spline on this many knots, which follows a power or a logarithm.
MOST_RIDGES = 12  # The cost of a step grows with the square of their number, and later ridges gain little.

# A loop of Bayesian optimisation.
EXPLORING_ROWS = 64  # Up to this many rows cannot show steps, kinks or skew, and would only seem to.
PLAIN_BONUS = 3.0  # The plain kernel gets this many nats, since the default's many parameters gain as much by chance.
GATHERED = 10  # About this many rows come to lie near the optimum, where the function must be resolved best.

# Defaults that `MaxMod` documents.
BUDGET = 2_048  # The most knots; twice as many for clean data, and else half as many past FEW_ROWS.
FEW_ROWS = 1_200  # Past this many rows, a solve is cubic in the knots and no longer in the rows.
PAPER_REWARD = 1e-9  # For a knot or an input. It only breaks ties.
SEPARATION = 1e-4  # The least gap between knots, as a share of the range, unless they lie at values of the data.
