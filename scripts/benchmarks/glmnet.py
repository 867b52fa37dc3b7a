"""R's `cv.glmnet`, with its defaults and at `lambda.min`. Debian has it as r-cran-glmnet."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

#: What R may take to start and to read its input, beyond a search's own limit.
START_SECONDS = 4.0

PROGRAM = """
suppressMessages(library(glmnet))
given <- commandArgs(TRUE)
doubles <- function(name) readBin(name, "double", file.size(name) / 8)
shape <- doubles("shape")
y <- doubles("y")
if (given[1] == "cox") y <- matrix(y, ncol = 2, dimnames = list(NULL, c("time", "status")))
X <- if (file.exists("i")) {
  sparseMatrix(i = doubles("i"), p = doubles("p"), x = doubles("X"), dims = shape, index1 = FALSE)
} else matrix(doubles("X"), shape[1])
folds <- if (file.exists("folds")) doubles("folds")
warm <- cv.glmnet(matrix(rnorm(200), 50), rnorm(50))
seconds <- c()
while (length(seconds) < as.integer(given[4]) && sum(seconds) < 2) {
  set.seed(as.integer(given[2]))
  start <- Sys.time()
  fit <- suppressWarnings(
    cv.glmnet(X, y, family = given[1], foldid = folds, relax = as.logical(given[3]))
  )
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
coefs <- unlist(lapply(c(coef(fit, s = "lambda.min")), as.numeric), use.names = FALSE)
writeBin(c(median(seconds), if (given[1] == "cox") 0, coefs), "found")
"""


class Found(NamedTuple):
    #: As R timed the search alone.
    seconds: float
    #: With a row for each score.
    coefs: Any
    intercepts: Any


def is_installed() -> bool:
    asking = ["Rscript", "-e", "library(glmnet)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(asking, capture_output=True).returncode
    )


def cv_glmnet(
    X: Any,
    y: Any,
    loss: str,
    seed: int,
    folds: Any = None,
    relax: bool = False,
    repeats: int = 1,
    limit: float | None = None,
) -> Found:
    """`folds` gives each row's, from 0. Raises `subprocess.TimeoutExpired` past `limit` seconds."""
    family = {"squared": "gaussian", "logistic": "binomial"}.get(loss, loss)
    family = "multinomial" if family == "binomial" and y.max() > 1 else family
    files = {
        "shape": X.shape,
        "y": y.T,
        "X": X.T,
        **({} if folds is None else {"folds": folds + 1}),
    }
    if sp.issparse(X):
        X = sp.csc_array(X)
        files |= {"X": X.data, "i": X.indices, "p": X.indptr}
    with tempfile.TemporaryDirectory() as name:
        for file, values in files.items():
            np.asarray(values, np.float64).tofile(Path(name, file))
        Path(name, "fit.R").write_text(PROGRAM)
        line = ["Rscript", "fit.R", family, str(seed), str(relax).upper(), str(repeats)]
        timeout = limit and limit + START_SECONDS
        subprocess.run(line, cwd=name, check=True, timeout=timeout, capture_output=True)
        found = np.fromfile(Path(name, "found"))
    models = found[1:].reshape(-1, 1 + X.shape[1])
    return Found(found[0], models[:, 1:], models[:, 0])
