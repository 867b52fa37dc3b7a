"""R's `cv.glmnet`, with its defaults and at `lambda.min`. Debian has it as r-cran-glmnet."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

PROGRAM = """
suppressMessages(library(glmnet))
given <- commandArgs(TRUE)
doubles <- function(name) readBin(name, "double", file.size(name) / 8)
y <- doubles("y")
set.seed(as.integer(given[2]))
fit <- suppressWarnings(cv.glmnet(matrix(doubles("X"), length(y)), y, family = given[1]))
coefs <- coef(fit, s = "lambda.min")
writeBin(unlist(lapply(c(coefs), as.numeric), use.names = FALSE), "coefs")
"""


def is_installed() -> bool:
    asking = ["Rscript", "-e", "library(glmnet)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(asking, capture_output=True).returncode
    )


def cv_glmnet(X: Any, y: Any, loss: str, seed: int) -> tuple[Any, Any]:
    """The coefficients and the intercepts, with a row for each score."""
    family = {"squared": "gaussian", "logistic": "binomial"}.get(loss, loss)
    family = "multinomial" if family == "binomial" and y.max() > 1 else family
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        X.T.astype(np.float64).tofile(folder / "X")
        y.astype(np.float64).tofile(folder / "y")
        (folder / "fit.R").write_text(PROGRAM)
        subprocess.run(["Rscript", "fit.R", family, str(seed)], cwd=folder, check=True)
        found = np.fromfile(folder / "coefs").reshape(-1, 1 + X.shape[1])
    return found[:, 1:], found[:, 0]
