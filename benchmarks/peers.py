"""Other software, fitting each arm's MMRM."""

import shutil
import subprocess
from collections.abc import Callable

import numpy as np
import pandas as pd
import statsmodels.api as sm

import pmm_nb as pmm
from pmm_nb.data.covariates import design

GLS = """
data <- read.csv(file("stdin"))
data$visit <- factor(data$time)
terms <- c("0 + visit", sprintf("visit:%s", grep("^x", names(data), value = TRUE)))
fit <- function(rows) nlme::gls(
  reformulate(terms, "y"), rows, correlation = nlme::corSymm(form = ~ time | subject),
  weights = nlme::varIdent(form = ~ 1 | visit), control = nlme::glsControl(apVar = FALSE)
)
invisible(loadNamespace("nlme"))
cat(system.time(lapply(split(data, data$arm), fit))[["elapsed"]])
"""


def observed(trial: pmm.Trial) -> pd.DataFrame:
    "A row for each value that was seen."
    subject, visit = np.nonzero(~np.isnan(trial.values))
    covariates = design(trial.covariates, len(trial.subjects))[:, subject]
    columns = {"subject": subject, "arm": trial.arm_numbers[subject], "time": visit + 1}
    columns |= {f"x{i}": values for i, values in enumerate(covariates)}
    return pd.DataFrame(columns).assign(y=trial.outcome()[subject, visit])


def gee(trial: pmm.Trial) -> Callable[[], object]:
    "statsmodels' GEE with an unstructured covariance. Its design matrices are built beforehand."
    inputs = []
    for _, rows in observed(trial).groupby("arm"):
        time = rows["time"].to_numpy() - 1
        visits = np.eye(len(trial.visits))[time]
        exog = np.hstack(
            [visits, *(visits * x[:, None] for x in rows.filter(like="x").to_numpy().T)]
        )
        inputs.append((rows["y"].to_numpy(), exog, rows["subject"].to_numpy(), time))
    return lambda: [sm.GEE(*i, cov_struct=sm.cov_struct.Unstructured()).fit() for i in inputs]


def gls_seconds(trial: pmm.Trial) -> float | None:
    "The time that R's nlme::gls takes by R's own clock, or None if it does not run here."
    if not shutil.which("Rscript"):
        return None
    rows = observed(trial).to_csv(index=False)
    done = subprocess.run(["Rscript", "-e", GLS], input=rows, capture_output=True, text=True)
    if done.returncode:
        print(f"nlme::gls failed: {done.stderr.strip()}")
        return None
    return float(done.stdout)
