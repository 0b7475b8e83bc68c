"""Every number that steers the convex search. None of them can make a claim false."""

# What to aim at.
MARGIN = 0.99  # of the tolerance, so that a proof survives being recomputed in another order
CLEAR_GAIN = 1e-2  # of the aim: a new answer must gain this much
FAR_FROM_ZERO = 1e-4  # of the typical size: such a loss needs no resolution
LEAST_TYPICAL = 1e-2  # of an unknown's usual size, for one that a solver left at 0
LEAST_AIM = 1e-3  # of the typical size
LAST_DIGITS = 1e-13  # of the loss: no search gets closer
PRICE_MARGIN = 10  # times what the limits are worth: a larger loss is mostly out of their reach
UNCONVERGED = 1e-4  # of the size: with a wider gap, a solver's "optimal" is not believed

# Which method suits.
FEW_FILES = 2_500  # up to which a named solver gets unknowns for every file at once
FEW_TIED_FILES = 200  # up to which ties between files do not fill a solver's matrices
SMALL_COUPLING = 100  # unknowns, with which the Newton method goes first;
COUPLING_PER_ENTRY = 10  # as it does if their square is at most so many placements
LARGEST_COUPLING = 2_000  # unknowns, in the master problem of the Newton method
MOST_MONOLITHIC = 20_000  # entries of a placement, up to which every full form gets a turn
FORMS_FOR_OTHER_SOLVERS = 2  # the later forms are long shots, which only the first solver gets
STOPPABLE_ENTRIES = 1_000  # of a placement: under a time limit, more get a process of their own
ENTRIES_PER_SECOND = 50_000  # of a placement: a full model is set up no more slowly than this
GRACE = 0.5  # seconds past the time limit, by which that may end
QUICK_ENTRIES = 2_000  # of a placement, for which the terms' variables are soon solved again

# Groups.
FEW_KINDS = 200  # of file, which are quicker to solve once than to group and split
CONIC_GROUPS = 120  # at first, with which a conic solve takes about as long as setting it up
NEWTON_GROUPS = 2_000  # which give prices to six digits
MOST_GROUPS = 3_000  # that splitting leads to
MOST_ROUNDS = 200  # with one solver and tuning
STALLED_ROUNDS = 2  # that fail to halve the gap, while the model can still get finer
MANY_GROUPS = 200  # past which some solvers want another scale
SPECKS = 10  # times a solver's accuracy: an entry this near to 0 or 1 is put there
ONE_TIER = 0.02  # of a cache: responses that miss it by more have all chosen one tier

# The Newton method.
BLOCK = 12_500  # files whose temporary arrays stay in the processor's cache
NEWTON_STEPS = 150  # a safeguard: stalls end a search before
STALLED_STEPS = 25  # in a row that fail to halve the error
NEWTON_AIM = 0.2  # of the aim: the error at which the checker is asked
FIRST_ANSWER = 1e-7  # of the loss: with less error, rounding may keep a point off an equality
FAILED_CHECKS = 4  # after which further steps are of no use
TO_BOUNDARY = 0.99  # of the longest step
TO_POLE = 0.9  # the same, towards the end of a function's domain
STEEPEST_RISE = 4  # of an exponent, in one step
BLOCKED = 0.1  # of the files, which may have to take a shorter step than the prices do
LEAST_CENTRING = 0.02  # of the barrier: what is left of it after a step, at the least
LEAST_BARRIER = 0.3  # of the error that is aimed at: below it, the master loses its accuracy
FIRST_SLACK = 0.3  # of a local constraint's usual size
FAR = 10  # times its usual size: from there on, an unknown without limits is pulled back
STIFFNESS = 1e8  # of an equality, beside what else holds its unknowns
WARM_ERROR = 1e-4  # of the size: no point of the groups with a smaller error is the files' start
WARM_BARRIER = 1  # times what that start leaves of the files' residuals
MASTER_ACCURACY = 1e-10  # its steps are scaled to be near 1, so this is soon reached

# The gradient method.
GRADIENT_STEPS = 20_000  # a safeguard: stalls end a search long before
STEPS_PER_CHECK = 10  # of the gap, and per new measure of the curvature
STALLED_CHECKS = 60  # in a row that fail to halve the gap
SOFTENING = 0.9  # of the stiffness, after each step
STIFFENING = 1.6  # and after a step that lost more than it may
MOST_STIFFENINGS = 60  # by then a step is 1e-12 of what it was
GRADIENT_AIM = 0.9  # of the aim, since the checker takes off a little for rounding
