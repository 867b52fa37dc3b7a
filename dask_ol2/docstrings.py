"""The texts that several docstrings share, each written once.

In a docstring under `@filled`, a line that holds only `$name` stands for the text of that name.
A text may hold such lines too. tests/test_help.py holds the results to the signatures.
"""

from inspect import cleandoc
from typing import TypeVar

Documented = TypeVar("Documented")

TEXTS = {
    # Explanations
    "ranks": """
An ordered penalty weighs each coefficient by its rank: the largest magnitude gets the
first and largest weight, the next gets the second, and so on. Correlated features then
tend to enter a model together, tied at one magnitude.
""",
    "symbols": """
Here β is `coef_`, c is `intercept_`, w is `sample_weight` and λ is `sequence`, and
|β|_(k) is the k-th largest magnitude in β.
$ranks
""",
    "search": """
Cross-validation splits the rows into parts, called folds. At each alpha it fits without
a fold, and measures the mean squared error on that fold. The alpha that does best on
average is then fitted on all the rows.
""",
    "deviance_search": """
Cross-validation splits the rows into parts, called folds. At each alpha it fits without
a fold, and measures the deviance on that fold: twice the mean loss, which for classes is
twice the log-loss. The alpha that does best on average is then fitted on all the rows.
""",
    "classes": """
Three classes or more are fitted together, by the multinomial loss. Each has its own
coefficients, and all of those are ranked together.
""",
    "signs": """
Two classes are coded as −1 and +1 and fitted by least squares, and the sign of the
prediction picks the class. With more, each class is fitted against the rest, and the
largest prediction wins. There are no probabilities.
""",
    "containers": """
    In memory: a NumPy array, a SciPy sparse matrix, or a pandas, polars, Arrow or xarray
    container. Read block by block, and never loaded whole: a zarr array or sparse group,
    or its path or URL; a Dask array or data frame; or an HDF5 dataset. `hstack` joins several.
""",
    "rows": """
    In memory or stored, like the matrix. Rows are matched by position, never by an index.
""",
    "weights": """
    How much each row counts, from 0 upward. None counts each row once.
""",
    "lazy": """
    For a path, zarr or Dask input it is a dask array, which reads nothing until its
    `compute` is called. Otherwise it is a NumPy array.
""",
    # The data
    "problem": """
A : matrix of shape (n_samples, n_features)
    The data, with a row for each sample, in any real dtype and any chunks.
$containers
b : vector of shape (n_samples,)
    The target: the number to predict for each row.
$rows
penalty : OrderedPenalty or WeightedPenalty
    What large coefficients cost. It has a weight for each penalised coefficient.
""",
    "form": """
loss : {"squared", "logistic", "poisson", "multinomial", "cox"}, default="squared"
    What a row's score η costs, as half its deviance.

    - "squared" is ½(b − η)², for any number.
    - "logistic" is log(1 + e^η) − bη, where b is 0 or 1.
    - "poisson" is e^η − bη + b log b − b, where b is a count or a rate.
    - "multinomial" is log Σ_k e^η_k − η_b, where b is 0, 1, 2 and so on. Each class has
      its own row of coefficients, and the penalty needs a weight for every one of them.
    - "cox" is minus the log of Cox's partial likelihood, with Breslow's ties. b has two columns:
      the time, and 1 for an event or 0 for a censored row. There is no intercept.
$offset
unpenalized : list of int, default=None
    Columns whose coefficients are free of the penalty, such as age or sex. The penalty has
    a weight for each of the others.
$positive
""",
    "offset": """
offset : vector of shape (n_samples,), default=None
    Added to each row's score, with no coefficient. For counts, it is the log of the exposure.
""",
    "positive": """
positive : bool, default=False
    Whether to hold the penalised coefficients at or above zero.
""",
    "X": """
X : matrix of shape (n_samples, n_features)
    The data, with a row for each sample and a column for each feature.
$containers
""",
    "y": """
y : vector of shape (n_samples,)
    The target: numbers for a regressor, and labels of one sortable type for a classifier.
    Least squares also takes a column for each of several targets, with NaN where a row lacks one.
$rows
""",
    "survival": """
y : matrix of shape (n_samples, 2)
    Each row's time, from 0 upward, and then 1 if that is the time of its event, or 0 if it was
    censored then. It may also be scikit-survival's structured array.
$rows
""",
    "strata": """
strata : vector of shape (n_samples,), default=None
    Each row's stratum, such as its hospital. Each has a baseline hazard of its own, and they
    share the coefficients.
""",
    "sample_weight": """
sample_weight : vector of shape (n_samples,), default=None
$weights
""",
    "row_weight": """
sample_weight : vector of shape (n_samples,) or float, default=None
$weights
""",
    "groups": """
groups : vector of shape (n_samples,), default=None
    Each row's group, such as its patient, for the splitter. Where `cv` is a number, no
    group is split between folds.
""",
    "routed": """
**params : dict
    What else the splitter has asked for. It needs scikit-learn's
    ``set_config(enable_metadata_routing=True)``.
""",
    # The options of a fit
    "intercept": """
    Whether to fit the constant term c, which is never penalised.
""",
    "standardize": """
standardize : bool, default=False
    Whether to penalise the coefficients as if each column had been scaled to a standard
    deviation of 1. Use it when the columns have different units. The coefficients that you
    get are in the data's own units either way.
""",
    "options": """
$accuracy
settings : Settings, default=None
    How ADMM iterates. None lets the solvers tune themselves.
$where_to_run
""",
    "accuracy": """
tol : float, default=1e-6
    The accuracy to reach, between 0 and 1. A fit stops once it has proved that
    (objective − minimum) / objective is at most this. That bound is the duality gap.
max_iter : int, default=10000
    The most iterations for each fit. Running out of them gives a `ConvergenceWarning`.
strategy : {"auto", "gram", "kernel", "working_set", "matrix_free"}, default="auto"
    How the work is arranged. It decides the time and the memory. All aim at `tol`.

    - "auto" chooses from the data's shape, the penalty and the memory.
    - "gram" reads the data once, into a square matrix of side n_features. For tall data.
    - "kernel" keeps a square matrix of side n_samples. For wide data.
    - "working_set" solves on a growing subset of the columns. It needs an l1 (lasso) part.
    - "matrix_free" keeps only vectors, and reads the data most often.
""",
    "where_to_run": """
client : distributed.Client, default=None
    The Dask cluster to work on. With None, data in memory is fitted in this process, and
    other data on the current client or, if there is none, in threads.
memory_limit : int or str, default=None
    The memory of each worker, in bytes or as text such as "512MiB". None takes the least
    that the workers report. Without a cluster it takes half of this machine's memory, or
    all of it for data in memory.
checkpoint : str or path-like, default=None
    A folder or URL where progress is saved, so that the same call resumes after a failure.
    It starts out new or empty, and every worker must be able to write to it.
$storage_options
$progress
""",
    "storage_options": """
storage_options : dict, default=None
    Passed to fsspec, the library that opens URLs: an S3 `endpoint_url`, for example.
""",
    "progress": """
progress : bool, default=None
    Whether to show a progress bar. None shows one for work that lasts over a second, at a
    terminal or in a notebook. Elsewhere it tells the logger "dask_ol2", at the level INFO.
""",
    "solve_options": """
fit_intercept : bool, default=False
$intercept
$standardize
$sample_weight
$options
""",
    # The estimators' parameters
    "model_options": """
$sequence
fit_intercept : bool, default=True
$intercept
$after_intercept
""",
    "sequence": """
sequence : {"bh", "gaussian", "adjusted", "constant"} or array-like, default="bh"
    λ, the weight of each rank. A name picks that function of `dask_ol2.sequences`: "bh"
    falls with the rank, "gaussian" and "adjusted" fall less and then level off, and
    "constant" gives the plain, unordered penalty. An array has a number for each penalised
    coefficient. It starts above zero, never rises and is never negative.
""",
    "after_intercept": """
$standardize
$unpenalized
    `sequence` has a weight for each of the others.
$positive
$penalty_factor
$options
""",
    "unpenalized": """
unpenalized : list of int or str, default=None
    Columns whose coefficients are free of the penalty, such as age or sex: by position or,
    in a data frame, by name.
""",
    "penalty_factor": """
penalty_factor : array-like of shape (n_features,) or dict, default=None
    The penalty sees each coefficient times its column's factor, after any standardising. 0 frees
    a column of the penalty, and infinity leaves it out. A dict names some, and the rest get 1.
""",
    "shape_of_q": """
    Above 0 and at most 1. It shapes the sequences "bh", "gaussian" and "adjusted": a
    smaller q gives larger weights.
""",
    "single_parameters": """
alpha : float, default=1.0
$after_alpha
""",
    "small_parameters": """
alpha : float, default=0.01
$after_alpha
""",
    "cox_parameters": """
alpha : float, default=0.01
$about_alpha
$sequence
$after_intercept
q : float, default=0.1
$shape_of_q
""",
    "about_alpha": """
    The penalty's strength, above 0. A larger one shrinks the coefficients more.
""",
    "after_alpha": """
$about_alpha
$model_options
q : float, default=0.1
$shape_of_q
""",
    "count_of_alphas": """
alphas : int or array-like, default=100
    The penalty's strengths to try: positive numbers, or how many to spread on a log scale.
    They start where the model is empty or, for a ridge, all but empty. `eps` ends them.
""",
    "eps": """
eps : float, default=None
    The last of a count of alphas, as a share of the first: above 0 and below 1. None goes
    down until the penalty hardly acts on any column, whatever its units and the target's.
    With an l1 (lasso) part, that is a thousandth or less.
""",
    "search_parameters": """
$before_patience
patience : int, default=None
$about_patience
""",
    "patient_parameters": """
$before_patience
patience : int, default=5
$about_patience
""",
    "cox_search_parameters": """
$count_of_alphas
$sequence
$after_intercept
$search_choices
patience : int, default=5
$about_patience
""",
    "before_patience": """
$count_of_alphas
$model_options
$search_choices
""",
    "search_choices": """
q : float or list of float, default=0.1
$shape_of_q
    Of a list, the best is chosen.
cv : int, splitter or iterable, default=5
    The number of folds, a scikit-learn splitter such as `KFold`, or a list of (training
    rows, test rows). None means 5. A number does not shuffle the rows, and for a
    classifier it keeps the classes' proportions in each fold.
$scoring
selection : {"min", "1se"}, default="min"
    "min" takes the alpha of least mean error. "1se" takes the largest alpha whose error is
    within one standard error of that, which gives a simpler model.
$eps
""",
    "scoring": """
scoring : str, default=None
    What the choice goes by. None is the deviance, which for least squares is the mean squared
    error. Classes also take "roc_auc" (if there are two), "accuracy" and "balanced_accuracy",
    and numbers "neg_mean_absolute_error" and "r2", as scikit-learn computes them. The Cox loss
    takes "concordance", which is Harrell's C. These need the folds' predictions, and so a few more
    passes over data that is not in memory.
""",
    "about_relax": """
    From 0 to 1: how far to undo the penalty's shrinking of the features that it selects. At 1
    they are refitted with no penalty, and those that were tied stay tied. It needs an l1 (lasso)
    part. `gap_` and `objective_` are those of the penalised fit.
""",
    "relax": """
relax : float, default=0.0
$about_relax
""",
    "relaxes": """
relax : float or list of float, default=0.0
$about_relax
    Of a list, the best is chosen.
""",
    "automatic": """
It standardises the columns, so their units do not matter. By cross-validation it tries an
ordered lasso and a plain one, each with several values of `relax`, and a ridge. Of the
models that predict about equally well, it takes the one with the fewest features.
""",
    "automatic_parameters": """
$automatic_form
$automatic_search
""",
    "automatic_class_parameters": """
$automatic_form
$class_weight
$automatic_search
""",
    "automatic_form": """
$unpenalized
$positive
$penalty_factor
$accuracy
$where_to_run
""",
    "automatic_search": """
cv : int, splitter or iterable, default=5
    The number of folds, a scikit-learn splitter such as `KFold`, or a list of (training
    rows, test rows). A number shuffles the rows, keeps each of the `groups` in one fold, and
    keeps the proportions of classes.
$scoring
selection : {"min", "1se"}, default="min"
    "min" gives up accuracy for a smaller model only where the folds can hardly tell the two
    apart. "1se" takes the smallest model within one standard error of the best.
random_state : int or None, default=0
    The seed of the shuffle. None shuffles anew each time, so a checkpoint cannot resume.
""",
    "automatic_attributes": """
best_params_ : dict
    What won: `alpha`, `l1_ratio`, `sequence`, `q` and `relax`. With these and
    ``standardize=True``, `OrderedElasticNet` or its kin for the loss fits the same model.
cv_results_ : dict
    A column for each of "params", "mean_test_score", "std_test_score", "mean_n_nonzero" and
    "rank_test_score". The winner comes first, and then each other penalty and `relax` at its
    best alpha. Greater scores are better: with no `scoring`, they are minus the deviance.
$chosen
alphas_ : ndarray of shape (n_alphas,)
    The alphas that were tried with the winning penalty, falling.
deviance_path_ : ndarray of shape (n_alphas, n_folds)
    Its weighted mean deviance on each fold's test rows. For least squares that is the mean
    squared error.
$coef_path
""",
    "about_patience": """
    Stop once this many alphas in a row have not lowered the mean test error. `alphas_` and
    the paths then end there. 5 saves most of a wide search's time. None tries every alpha.
""",
    "class_weight": """
class_weight : dict or "balanced", default=None
    What each class's sample weights are multiplied by. "balanced" gives every class the same
    total. The probabilities are then those of a population with that mix of classes.
""",
    "mix": """
    The mix of the penalty's two parts, from 0 to 1. At 0 it is a ridge (l2), which only
    shrinks coefficients. At 1 it is a lasso (l1), which sets some of them to zero.
""",
    "l1_ratio": """
l1_ratio : float, default=0.5
$mix
""",
    "l1_ratios": """
l1_ratio : float or list of float, default=0.5
$mix
    Of a list, the best is chosen.
""",
    # What a fit leaves
    "about_gap": """
    The duality gap: a proven upper bound on (objective − minimum) / objective.
""",
    "about_converged": """
    Whether the gap is at most `tol`.
""",
    "about_coef": """
    The coefficients, in the data's own units.
""",
    "about_intercept": """
    The constant term. It is 0.0 without `fit_intercept`.
""",
    "about_objective": """
    The weighted sum of the losses, such as half the squared errors, plus the penalty. With
    `standardize`, the penalty is that of the scaled coefficients.
""",
    "about_n_iter": """
    The iterations of all the solvers that ran. The plan's `solvers` lists them.
""",
    "about_n_passes": """
    How many times the matrix was read: the elements that were read, over its size.
""",
    "about_strategy": """
    How the work was arranged: "gram", "kernel", "working_set" or "matrix_free".
""",
    "about_plan": """
    That `strategy`, with the `reason` for it and the `memory` that it expected.
""",
    "about_history": """
    Arrays that trace the fit, such as `iteration`, `objective` and `gap`.
""",
    "fitted": """
gap_ : float
$about_gap
converged_ : bool
$about_converged
objective_ : float
$about_objective
    It is on the scale of `solve`: except for a ridge, the penalty is multiplied by Σw.
n_iter_ : int
$about_n_iter
n_passes_ : float
$about_n_passes
strategy_ : str
$about_strategy
plan_ : Plan
$about_plan
history_ : History
$about_history
sequence_ : ndarray of shape (n_weights,)
    The λ that was used, with a weight for each penalised coefficient.
feature_std_ : ndarray of shape (n_features,)
    Each column's weighted standard deviation. With `standardize`, the ties are in
    ``coef_ * feature_std_``.
$about_the_data
""",
    "about_the_data": """
n_features_in_ : int
    The number of columns of `X`.
n_samples_seen_ : int
    The number of rows that were fitted.
feature_names_in_ : ndarray of shape (n_features,)
    The names of the columns. Present only if `X` names them all with strings.
target_name_ : str or None
    The name of `y`, if it has one, as a pandas series may.
id_name_ : str or None
    The column of row labels, if the command line fitted the model with one.
""",
    "regressor_attributes": """
coef_ : ndarray of shape (n_features,)
$about_coef
intercept_ : float
$about_intercept
$fitted
""",
    "several": """
estimators_ : list of estimator
    Present if `y` had several columns: each target's own fitted estimator, with all these
    attributes. The whole then has `coef_`, `intercept_` and what a search chose, with a first axis
    for the targets, and the worst `gap_`. Paths and histories are in this list alone.
""",
    "cox_attributes": """
coef_ : ndarray of shape (n_features,)
    The coefficients, in the data's own units. Each is the log of a hazard ratio.
intercept_ : float
    It is 0.0: the baseline hazard takes its place.
$fitted
""",
    "classifier_attributes": """
classes_ : ndarray of shape (n_classes,)
    The labels, sorted. Of two, the second is +1. With more, `objective_` is the sum over
    the classes, `n_iter_` the most, and `gap_` and `history_` those of the largest gap.
coef_ : ndarray of shape (n_features,) or (n_classes, n_features)
    The coefficients, in the data's own units. Three classes or more have a row each.
intercept_ : ndarray of shape (1,) or (n_classes,)
    The constant terms. They are zero without `fit_intercept`.
$fitted
""",
    "logistic_attributes": """
classes_ : ndarray of shape (n_classes,)
    The labels, sorted.
coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    The coefficients, in the data's own units. For two classes they give the log of the odds
    of the second. Three classes or more have a row each.
intercept_ : ndarray of shape (1,) or (n_classes,)
    The constant terms. They are zero without `fit_intercept`.
$fitted
""",
    "search_attributes": """
$choices
mse_path_ : ndarray of shape (..., n_alphas, n_folds)
    The weighted mean squared error on each fold's test rows, for each of `alphas_`. It is
    NaN for a fold whose test rows have no weight.
$coef_path
""",
    "deviance_attributes": """
$choices
deviance_path_ : ndarray of shape (..., n_alphas, n_folds)
    The weighted mean deviance on each fold's test rows, for each of `alphas_`. It is NaN for
    a fold whose test rows have no weight, or whose training rows have no count or event.
$coef_path
""",
    "chosen": """
alpha_ : float
    The chosen alpha.
q_ : float
    The chosen q.
l1_ratio_ : float
    The chosen mix of the penalty's parts. It is 0.0 for a ridge and 1.0 for a lasso.
relax_ : float
    The chosen share of the refit. It is 0.0 for a ridge.
""",
    "choices": """
$chosen
alphas_ : ndarray of shape (..., n_alphas)
    The alphas that were tried, falling. There is a leading axis for each of `q`, `l1_ratio`
    and `relax` that is a list, in that order.
score_path_ : ndarray of shape (..., n_alphas, n_folds) or None
    The `scoring` on each fold's test rows, for each of `alphas_`, if one was named.
""",
    "coef_path": """
coef_path_ : ndarray of shape (..., n_alphas)
    What `coef_` is at each alpha, fitted on all the rows with `q_`, `l1_ratio_` and `relax_`.
""",
    "returns_self": """
Returns
-------
self : estimator
    This estimator, fitted. A fit that fails leaves it as it was.
""",
    "returns_dataset": """
Returns
-------
dataset : Dataset
    Its `X`, `y` and `sample_weight` can be passed to a fit. ``help(dataset)`` lists the rest.
""",
    "failures": """
DataError
    If the data is unusable: it has NaN or infinity, say, or its lengths differ.
MemoryLimitError
    If the work cannot fit in memory.
ClusterError
    If the Dask cluster cannot do the work.
""",
    "more_rows": """
Add rows, so that the model becomes the fit of all the rows so far.

The earlier rows are not read again. Their sums of products are kept instead, in a square
matrix of side n_features that must fit in memory. `strategy` must be "auto" or "gram",
and `checkpoint` None. It can follow `fit` on tall data of at most 2,000 features: from
about 500, set ``strategy="gram"``. It cannot follow `load_model`.
""",
    # Sequences, settings and plots
    "p": """
p : int
    The number of features, and so of weights.
""",
    "n": """
n : int
    The number of rows in the data.
""",
    "q": """
q : float, default=0.1
    The false discovery rate to aim for: the expected share of the selected features that
    have no real effect. Above 0 and at most 1. A smaller q gives larger weights.
""",
    "returns_sequence": """
Returns
-------
weights : ndarray of shape (p,)
    The weight of each rank, largest first.
""",
    "warns_if_flat": """
Warns
-----
UserWarning
    If it is flat from the start, as when n is far below p. The penalty is then unordered.
""",
    "about_relaxation": """
    Between 0 and 2. Above 1, each step goes beyond the least-squares solution, which often
    saves iterations.
""",
    "thresholds": """
eps_abs : float, default=1e-4
    The absolute part of each residual's threshold, which is √n_features times this.
eps_rel : float, default=1e-2
    The relative part, which is multiplied by the size of the iterates and added to that.
""",
    "penalty_attributes": """
Attributes
----------
l1 : ndarray of shape (n_features,)
    The weights of the magnitudes. Read-only.
l2 : ndarray of shape (n_features,)
    The weights of half the squares. Read-only.
""",
    "ax": """
ax : matplotlib.axes.Axes, default=None
    Where to draw. None makes a new figure.
""",
    "naming": """
names : sequence of str, default=None
    A name for each feature. None takes the estimator's, or else x1, x2 and so on.
class_label : object, default=None
    Which class to draw, for a classifier of three classes or more. None takes the first.
""",
    "returns_axes": """
Returns
-------
ax : matplotlib.axes.Axes
    The axes that were drawn on. ``ax.figure.savefig("plot.png")`` saves the picture.
""",
    # The data of the examples
    "example_data": """
>>> import numpy as np
>>> rng = np.random.default_rng(0)
>>> X = rng.standard_normal((200, 5))
>>> y = 3 * X[:, 0] - 2 * X[:, 1] + 0.1 * rng.standard_normal(200)
""",
    "example_counts": """
>>> import numpy as np
>>> rng = np.random.default_rng(0)
>>> X = rng.standard_normal((200, 5))
>>> y = rng.poisson(np.exp(3 + 0.5 * X[:, 0] - 0.5 * X[:, 1]))
""",
    "example_survival": """
>>> import numpy as np
>>> rng = np.random.default_rng(0)
>>> X = rng.standard_normal((200, 5))
>>> time = rng.exponential(np.exp(X[:, 1] - X[:, 0]))
>>> y = np.column_stack([np.minimum(time, 3), time < 3])
""",
    "example_labels": """
>>> import numpy as np
>>> X = np.random.default_rng(0).standard_normal((200, 5))
>>> y = np.where(X[:, 0] > 0, "up", "down")
""",
}


def filled(documented: Documented) -> Documented:
    """The same function or class, with the shared texts put into its docstring."""
    if documented.__doc__:  # python -OO leaves none
        documented.__doc__ = _expanded(cleandoc(documented.__doc__))
    return documented


def _expanded(text: str) -> str:
    lines = text.strip("\n").split("\n")
    return "\n".join(_expanded(TEXTS[line[1:]]) if line[:1] == "$" else line for line in lines)
