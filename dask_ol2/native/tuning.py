"""The constants that both Python and the compiled routines use, and their one home.

Several methods are written twice, in NumPy and in C. Python imports a constant from here. C reads
every field of its `Tuning` struct (see `tuning.h`) from this module, once, when the routines are
loaded. So a change here needs no new build, and patching a value later does not reach C.

A constant that only one language uses stays beside its code. This module imports nothing.
"""

# The working set: driver/working_set.py, driver/rounds/least_squares.py and path.c

#: A round whose set may yet be wrong stops at this share of the whole problem's gap. Less wastes
#: steps on a wrong set, and more takes more rounds.
ROUND_GAP = 0.08
#: A set may yet be wrong if more than this share of it has only just entered. Less takes more
#: rough rounds, and more solves a wrong set to the end more often.
ROUGH_SHARE = 0.1
#: The share of the tolerance that a fit on the set may use. The rest is for the columns outside
#: it. Less takes more steps on the set, and more leaves the whole uncertified more often.
SET_SHARE = 0.5
#: A feature joins the set once its correlation is this share of its l1 weight. Less makes larger
#: sets, and more takes more rounds. A round costs far less in C, so C's sets are the smaller.
NEARLY = 0.85
COMPILED_NEARLY = 0.9
#: A round in memory may add this many features, however small the model. More saves rounds and
#: makes each dearer, so again C takes fewer.
LEAST_ADDED = 100
COMPILED_LEAST_ADDED = 50

# The active-set method: active_set.c, choice.c, and the Python that plans around them

#: It has room for this many tie clusters. It updates a factor for each change, and beyond this
#: ADMM and BLAS are faster. C refuses a value above 1023.
MOST_CLUSTERS = 256
#: With weights by rank, it goes before descent from a start with at most this many tie clusters.
#: Its cost grows with their cube, while descent must sort at each step, and breaks ties.
FEW_CLUSTERS = 160
#: Below this tolerance an exact method is tried first: the active-set method in C, and polishing
#: in solvers/admm/monitor.py. An iterative method reaches a looser one sooner.
TIGHT = 1e-4
#: The share of its diagonal that is added to the clusters' Hessian, here and in
#: objective/least_squares/hessians.py. It keeps a solve finite where clusters are collinear, and
#: more would bias the step.
DAMPING = 1e-13

# Proximal gradient steps: solvers/stepper.py and descent.c

#: The estimate of the greatest curvature is multiplied by this after each step. Less lengthens
#: the steps sooner, and more of them must then be taken again.
EASING = 0.96
#: A step that meets this many times the estimated curvature is taken again, shorter. More repeats
#: fewer steps, and lets more overshoot.
OVERSTEP = 1.3
#: For that second try, the estimate is this many times the curvature that was met. More makes a
#: third try rarer, and the step shorter.
RETRY_MARGIN = 1.1
#: Descent's rate is judged once it has cost this share of what the next method would. Less gives
#: up on too little evidence, and more wastes work where descent is slow.
TRIAL = 0.35
#: Descent gives up, whatever its rate, once it has cost this many times what the next method
#: would. That bounds the waste, but may stop a descent that had nearly finished.
PATIENCE = 2.0

# Newton's method: solvers/newton/, objective/losses/ and newton.c

#: A quadratic model is posed as least squares, whose value starts at this multiple of the loss.
#: Less could let it fall to zero, where its gap is wrong. More asks for a smaller relative gap.
HEADROOM = 4.0
#: A Hessian is reused until the scores have moved this far, in the root mean square that the rows'
#: curvatures weight. More forms fewer Hessians, and takes more steps.
FRESH = 0.02
#: Far from the minimum, a model is solved to this share of the gap. Less takes more iterations for
#: each Newton step, and more takes more steps. A step in Python reads every column, and one in C
#: only a set's, so C can afford more of them.
FORCING = 0.05
COMPILED_FORCING = 0.1
#: A step moves the scores by at most this, in the measure of `FRESH`. Less takes more steps, and
#: more takes more backtracking.
LONGEST = 4.0
#: Armijo's rule: a step is taken if it gains this share of what the gradient predicts. More would
#: refuse useful steps.
ENOUGH = 1e-4
#: Backtracking multiplies the step by this. Less takes fewer tries, and ends on shorter steps.
SHORTER = 0.25
#: Backtracking gives up after this many tries, each of which evaluates the loss on every row.
MOST_TRIES = 12
#: No larger number is exponentiated, so that the result can still be squared and summed. A loss is
#: exact only up to this.
MOST_EXPONENT = 300.0

# The cost model, in floating-point operations at the speed of a large factorization

#: One NumPy call on a small array. More favours the compiled methods, and methods with few steps.
CALL_COST = 4e4
