"""The numbers that several modules share, each with its reason. Variances are shares of var(y).

A number that only one module uses stands at the top of that module.
"""

# How many rows each part sees.
SEARCH_ROWS = 20_000  # Knots are placed on this many rows, and the residuals of the others are tested afterwards.
JUDGED_ROWS = 4_000  # Fits are compared on this many rows; weaker effects show in the residuals later.
FEW_ROWS = 1_200  # Up to this many, work that is cubic in the rows is affordable.
JOINT_ROWS = 400  # The pilot with every interaction sees this many rows, because each of its steps is cubic in them.
PLOTTED_ROWS = 4_000  # More points only fill a plot with ink.

# Training.
FIRST_NOISE = 0.05  # Training starts from this noise.
ITERATIONS = 30  # It gets at most this many of Newton's steps, and seldom needs half of them.
WARM_ITERATIONS = 8  # It gets this many from the hyperparameters of a similar fit.
QUICK_ITERATIONS = 3  # It gets this many after a small change, or if time is up.

# Variances that are too small to matter.
CLEAN = 1e-3  # Errors below this are those of the basis, so they hide no wiggle and say nothing of the noise.
CLEAN_CURVES = 1e-5  # Curves whose points have less noise are taken for a simulator's, which has none.
RINGING = 1e-6  # Splines ring by about this much at a kink, so a smaller effect or cost of the shape counts as none.
PRECISION = 2e-9  # Less than this counts as no variance at all, since the floor of the noise is five times as large.

# What counts as shown.
DECISIVE = 5.0  # A gain of this many nats in log marginal likelihood settles a tie: "very strong", to Kass and Raftery.
SUSPICION = 0.05  # A move is tried if pure noise would show as much structure anywhere with this chance.
CLEAR = 0.0025  # This smaller chance is needed for a remark in a summary, or to overrule what other tests have shown.
ALARM = 1e-5  # A warning needs this much smaller chance, because every fit is tested and nobody asked for it.
MATERIAL_TO_NOISE = 0.3  # Structure matters to a user if it is this share of all that the fit leaves unexplained.
OUTLYING = 8.0  # An error of this many times the usual size is an outlier.
CELLS_FOR_A_CYCLE = 3  # A sinusoid needs this many cells in a period, and this many periods, to show as one.
ROWS_FOR_A_KINK = 3  # Unless the input is monotone, a kink needs so many rows, or an outlier would pass for one.
ROUGH = 1e-3  # An effect has steps or kinks if more than this share of its variance is independent from knot to knot.
MARGIN = 0.01  # A response counts as at an end of its family's range within this share of its typical size.

# Knots.
FEW_KNOTS = 12  # A short axis has up to this many knots, which follow any effect without wiggles or steps.
PILOT_KNOTS = 24  # A spline on this many knots follows any lengthscale that a few hundred rows show without a test.
QUICK_KNOTS = 200  # A solve on this many knots takes a fraction of a second.
BUDGET = 2_048  # The most knots by default; twice as many for clean data, and else half as many past FEW_ROWS.
MANY_LEVELS = 256  # A category with more levels only shifts the function, unless the rows show that it interacts.
SEPARATION = 1e-4  # The least gap between knots, as a share of the range, unless they lie at values of the data.
OVERSHOOT = 20.0  # The largest Lebesgue constant of a spline. Cells that double one after another give 10.
NOVELTY = 0.6  # About this share of a new hat's squared norm lies outside the span of the old ones.
