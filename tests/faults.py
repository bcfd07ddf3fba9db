"""Deliberate faults, each of which a quick test must catch.

``python -m tests.faults`` makes each in a copy of the package and runs the tests named beside it.
Words choose faults by their names.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from .helpers import ROOT

# The fault, its file, the code that it replaces, its own code, and the tests.
FAULTS = [
    (
        "kink: no second cutoff",
        "inference/simulation/kink_law.py",
        "(room > 0) & is_outwards",
        "(room > 1e9) & is_outwards",
        "inference/test_calibrated",
    ),
    (
        "kink: sides exchanged",
        "profile/cutoffs.py",
        "self.below if side < 0",
        "self.below if side > 0",
        "inference/test_calibrated",
    ),
    (
        "absorbed errors not restored",
        "inference/methods/profile.py",
        "fit.working_resid**2 / np.maximum(kept, _LEAST_KEPT)",
        "fit.working_resid**2",
        "design/test_absorb",
    ),
    (
        "borrowed ends not polished",
        "profile/region/sharing.py",
        "search.run(search.best.points.pick(batch), batch)",
        "pass",
        "profile/test_region_sharing",
    ),
    (
        "Lp errors times 10",
        "inner/losses/lp.py",
        "np.mean(psi(unit) ** 2) / slope**2)",
        "100 * np.mean(psi(unit) ** 2) / slope**2)",
        "inference/test_robust_and_resampling profile/test_convex",
    ),
    (
        "L1 variance doubled",
        "inner/losses/lp.py",
        "0.5) ** 2 / 4",
        "0.5) ** 2 / 2",
        "inner/test_quantile",
    ),
    (
        "Lp cutoff a fifth high",
        "inner/losses/lp.py",
        "return size * float(",
        "return 1.2 * size * float(",
        "profile/test_convex",
    ),
    (
        "eta squared times 4",
        "inference/methods/profile.py",
        "return weight @ squares",
        "return 4 * weight @ squares",
        "inference/test_laws",
    ),
    (
        "Hansen's statistic over n - k",
        "inference/methods/profile.py",
        "fit.df_resid / design.dimension",
        "1.0",
        "inference/test_laws",
    ),
    (
        "Hansen's law one-sided",
        "profile/cutoffs.py",
        "one_side * (2 - one_side)",
        "one_side",
        "inference/test_laws",
    ),
    (
        "joint F cutoff lacks its count",
        "profile/cutoffs.py",
        "self.count * f_quantile(",
        "f_quantile(",
        "inference/test_regions_and_curves inference/test_prediction",
    ),
    (
        "theta not counted in df",
        "inference/fitted_model.py",
        "design.dimension - len(self.params)",
        "design.dimension - design.n_linear",
        "profile/test_one_break",
    ),
    (
        "clusters' df one too many",
        "inference/fitted_model.py",
        "count - 1",
        "count",
        "inference/test_robust_and_resampling",
    ),
    (
        "profile not rescaled when robust",
        "inference/methods/profile.py",
        "fit.level(cutoff * inflation)",
        "fit.level(cutoff + 0 * inflation)",
        "inference/test_robust_and_resampling",
    ),
    (
        "HC3 as HC2",
        "inference/covariance/meat.py",
        '0.5 if cov_type == "HC2" else 1',
        "0.5",
        "inference/test_robust_and_resampling",
    ),
    (
        "HC1 lacks its factor",
        "inference/covariance/meat.py",
        'nobs / (nobs - count) if cov_type == "HC1" else 1',
        "1",
        "inference/test_robust_and_resampling",
    ),
    (
        "CRV3 lacks its factor",
        "inference/covariance/meat.py",
        "1 - corrects / cluster_count",
        "1 - 0 / cluster_count",
        "inference/test_robust_and_resampling",
    ),
    (
        "absorbed levels not counted in the sandwich",
        "inference/covariance/meat.py",
        'cov_type == "HC1" or corrects and cov_type in DEPENDENT',
        "False",
        "design/test_absorb",
    ),
    (
        "panel HAC lacks the transposed lags",
        "inference/covariance/panel_hac.py",
        "(product + product.T)",
        "product",
        "inference/test_panel_covariances",
    ),
    (
        "Davies' bound lacks its crossings",
        "inference/existence/davies.py",
        "length / np.pi * decay",
        "length / (2 * np.pi) * decay",
        "inference/test_laws",
    ),
    (
        "simulated p-value omits the data",
        "inference/simulation/workers.py",
        "(1 + (simulated >=",
        "(0 + (simulated >=",
        "inference/test_laws",
    ),
    (
        "the test for a break has a df too many",
        "inference/existence/greatest_f.py",
        "self.problem.noise) / self.df",
        "self.problem.noise) / self.null_df",
        "inference/test_laws",
    ),
    (
        "one more step has a wrong variance",
        "inference/existence/greatest_f.py",
        "self.null_df - grid.width",
        "self.null_df",
        "test_selection",
    ),
    (
        "CLR's sphere one too large",
        "inference/methods/clr.py",
        "self.dimension - 1",
        "self.dimension",
        "inference/test_conditional",
    ),
    (
        "lack of fit has a df too many",
        "inference/methods/lack_of_fit.py",
        "design.n_linear - df)",
        "design.n_linear - df + 1)",
        "inference/test_conditional",
    ),
    (
        "Bayes' power off by a half",
        "inference/methods/bayes.py",
        "design.n_linear + nu) / 2",
        "design.n_linear + nu + 1) / 2",
        "inference/test_conditional",
    ),
    (
        "pseudo-values with the wrong sign",
        "inference/methods/jackknife.py",
        "(estimates - without)",
        "(without - estimates)",
        "inference/test_robust_and_resampling",
    ),
    (
        "wild errors half again too large",
        "inference/simulation/resampling.py",
        "total * size / df",
        "2 * total * size / df",
        "inference/test_laws",
    ),
    (
        "calibration adds nothing",
        "profile/cutoffs.py",
        "own = usual + excess",
        "own = usual + 0 * excess",
        "inference/test_calibrated",
    ),
    (
        "calibration adds double",
        "profile/cutoffs.py",
        "own = usual + excess",
        "own = usual + 2 * excess",
        "inference/test_calibrated",
    ),
    (
        "calibration forgets the law with no break",
        "inference/methods/calibrated.py",
        "law.without_term is not None",
        "False",
        "inference/test_laws",
    ),
    (
        "every term counts as clear",
        "inference/existence/strength.py",
        "CLEAR = 8.0",
        "CLEAR = 0.0",
        "inference/test_calibrated",
    ),
    (
        "a new observation has no noise",
        "inference/prediction/pointwise.py",
        "self._new_noise() if obs else 0.0",
        "0.0",
        "inference/test_prediction",
    ),
    (
        "the tube is one-sided",
        "inference/prediction/bands.py",
        "* self.sides / 2",
        "* self.sides / 4",
        "inference/test_prediction",
    ),
    (
        "Scheffe lacks a parameter",
        "inference/prediction/bands.py",
        "len(fit.params) - jumps",
        "len(fit.params) - jumps - 1",
        "inference/test_prediction",
    ),
    (
        "curvature's guide lacks its root",
        "inference/diagnostics/curvature.py",
        "count, df) ** -0.5",
        "count, df) ** -1",
        "inference/test_regions_and_curves",
    ),
    (
        "percent change is the plain slope",
        "inference/prediction/rates.py",
        "np.expm1(np.array(values)",
        "(np.array(values)",
        "inference/test_regimes_and_rates",
    ),
    (
        "a second piece is dropped",
        "inference/requests.py",
        "for part in intervals]",
        "for part in intervals[:1]]",
        "profile/test_one_break",
    ),
    (
        "AR(1) lacks its determinant",
        "design/errors/serial.py",
        "+ float(np.log(self._bands[0]).sum())",
        "",
        "design/test_serial",
    ),
    (
        "Satterthwaite's degrees of freedom ignore psi",
        "inference/errors/reml.py",
        " + (slopes**2).sum(axis=0)",
        "",
        "errors/test_against_others",
    ),
    (
        "clusters: no bias correction",
        "inference/covariance/small_sample.py",
        "moves @ moves * growth",
        "moves @ moves",
        "inference/test_sandwich_laws",
    ),
    (
        "HAC: rho counts as known",
        "inference/covariance/small_sample.py",
        "noise += white.rho_variance",
        "noise += 0 * white.rho_variance",
        "inference/test_sandwich_laws",
    ),
    (
        "quantile: one density for all rows",
        "inference/covariance/densities.py",
        "_ROUNDS = 30",
        "_ROUNDS = 0",
        "inference/test_sandwich_laws",
    ),
    (
        "notes: every spread is uneven",
        "inference/diagnostics/assumptions.py",
        "_LEVEL = 0.05",
        "_LEVEL = 2",
        "inference/test_one_inference",
    ),
    (
        "instruments: the first stage counts as known",
        "inference/covariance/generated.py",
        "self.basis * self.error",
        "self.basis * 0",
        "effects/test_instruments",
    ),
    (
        "lags cross units",
        "design/errors/reading.py",
        "np.where(is_known, units * APART + steps,",
        "np.where(is_known, np.arange(whole.size),",
        "effects/test_lags_and_forecasts",
    ),
    (
        "REML is ML",
        "inference/errors/reml.py",
        " + diagonal[:, :-1].sum(axis=1)",
        "",
        "design/test_serial",
    ),
    (
        "random coefficients lack their determinant",
        "design/errors/composite.py",
        "float(serial - units)",
        "float(serial)",
        "errors/test_against_others",
    ),
    (
        "a mirror is reported",
        "optimize/branches.py",
        "negative, negative + (solutions[:, :m] < 0).sum(axis=1)]",
        "-negative]",
        "reading/test_mirrors",
    ),
    (
        "0/0 has no limit",
        "formula/probing/removable.py",
        "np.abs(place) < 1",
        "np.abs(place) < 0",
        "reading/test_ends_and_limits",
    ),
    (
        "Poisson deviance halved",
        "design/response/deviance.py",
        "2 * (half @ self.weights)",
        "half @ self.weights",
        "glm/test_against_statsmodels",
    ),
    (
        "exposure not logged",
        "design/response/reading.py",
        "np.log(values))",
        "values)",
        "glm/test_against_statsmodels",
    ),
    (
        "trials not in the weights",
        "design/assembly.py",
        "weights * trials, offset",
        "weights, offset",
        "glm/test_against_statsmodels",
    ),
    (
        "ends not sorted under a decreasing link",
        "inference/fitted_model.py",
        "np.sort(self.family.mean(ends), axis=0)",
        "self.family.mean(ends)",
        "glm/test_calls",
    ),
    (
        "no correction for small counts",
        "inference/existence/term_tests.py",
        "rise=rise / factor",
        "rise=rise",
        "glm/test_calls",
    ),
    (
        "separation goes unseen",
        "inference/diagnostics/glm.py",
        "_FITTED_EXACTLY = 1e-7",
        "_FITTED_EXACTLY = 0.0",
        "glm/test_calls",
    ),
    (
        "quantile tilted the wrong way",
        "inner/losses/check.py",
        "2 * quantile - 1",
        "1 - 2 * quantile",
        "inner/test_quantile",
    ),
    (
        "quantile cutoff doubled",
        "inner/losses/quantile.py",
        "float(2 * np.sqrt(",
        "float(4 * np.sqrt(",
        "inner/test_quantile",
    ),
    (
        "outliers do not lengthen a quantile's sets",
        "inference/methods/calibrated.py",
        "is None else _for_few_rows(fit, index)",
        "is None else 1.0",
        "simulations/test_glm",
    ),
    (
        "the jackknife is not centred",
        "inference/covariance/meat.py",
        'cov_type == "cluster-jk"',
        "False",
        "inference/test_robust_and_resampling",
    ),
    (
        "a GLM's set has no gaps",
        "profile/one_theta.py",
        "return merge(found)",
        "return merge(found, np.inf)",
        "glm/test_calls",
    ),
    (
        "an edge break's cutoff is not shifted",
        "profile/cutoffs.py",
        "self.law.rise(alpha) + self.start",
        "self.law.rise(alpha)",
        "survival/test_huber",
    ),
    (
        "an average ignores its weights",
        "inference/effects/average.py",
        "mean @ self.shares",
        "mean.mean(axis=1)",
        "results/test_habits",
    ),
]


def verdict(copy, file, old, new, tests):
    path = copy / "sm_nlci" / file
    text = path.read_text(encoding="utf-8")
    if text.count(old) != 1:
        return "OUT OF DATE"
    path.write_text(text.replace(old, new), encoding="utf-8")
    command = [
        sys.executable,
        "-B",
        "-m",
        "pytest",
        "-xq",
        *(f"tests/{t}.py" for t in tests.split()),
    ]
    status = subprocess.run(command, cwd=copy, capture_output=True).returncode
    path.write_text(text, encoding="utf-8")
    return {0: "SURVIVED", 1: "caught"}.get(status, "DID NOT RUN")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        copy, verdicts = Path(folder) / "main", []
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__"))
        for name, *fault in FAULTS:
            if any(word in name for word in sys.argv[1:] or [""]):
                verdicts.append(verdict(copy, *fault))
                print(f"{verdicts[-1]}: {name}", flush=True)
    sys.exit(set(verdicts) != {"caught"})
