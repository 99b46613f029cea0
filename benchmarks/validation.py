"""Cross-validation and the bootstrap, against the same loops over TensorLy.

The standard errors of 20 resamples, over those from the same resamples when `cp_lbfgs` refits them
at `tol=1e-15`. The ratios are of the norms of whole columns.

The last table has the rank that `cross_validate` recommends, and its mean test errors, when it
hides single entries and whole fibres.
"""

import datasets
import numpy as np
from contestants import tensorly_start
from harness import command_line, duration, table, timed, times
from scipy.optimize import linear_sum_assignment
from tensorly.decomposition import non_negative_parafac, parafac

import fastcp

RANKS = range(1, 7)


def tensorly_fit(Y, observed, rank, nonneg, **options):
    """With TensorLy's defaults, which stop after 100 iterations."""
    fit = non_negative_parafac if nonneg else parafac
    return fit(np.where(observed, Y, 0), rank, mask=observed, random_state=0, **options)


def error(Y, model, entries):
    residual = (Y - fastcp.CPModel(model).to_tensor())[entries]
    return np.linalg.norm(residual) / np.linalg.norm(Y[entries])


def cross_validation_row(Y, nonneg, share):
    took, report = timed(lambda: fastcp.cross_validate(Y, RANKS, nonneg=nonneg))
    folds, observed, theirs, errors = report.fold_of(), ~np.isnan(Y), 0.0, []
    chosen = range(max(1, round(5 * share)))
    for fold in chosen:
        train, test = observed & (folds != fold), observed & (folds == fold)
        for rank in RANKS:
            seconds, model = timed(lambda t=train, r=rank: tensorly_fit(Y, t, r, nonneg), 0)
            theirs += seconds * 5 / len(chosen)
            errors.append([error(Y, model, train), error(Y, model, test)])
    ours = np.stack([report.train_errors, report.test_errors], -1)[:, chosen].mean(axis=1)
    ratios = (ours / np.reshape(errors, (len(chosen), -1, 2)).mean(axis=0)).max(axis=0)
    return (
        duration(theirs),
        duration(took),
        times(theirs / took),
        "{:.4f}, test {:.4f}".format(*ratios),
    )


def bootstrap_row(Y, nonneg, share, rank=4):
    fit = fastcp.cp(Y, rank, nonneg=nonneg)
    took, result = timed(lambda: fastcp.resample(Y, fit))
    theirs, ratios, count = 0.0, [], round(200 * share)
    for model, counts in zip(result.models[:count], result.counts, strict=False):
        kept = np.repeat(np.arange(len(Y)), counts)
        # TensorLy's multiplicative updates cannot leave a loading of zero.
        start = [(fit.factors[0] * fit.weights)[kept], *fit.factors[1:]]
        start = tensorly_start([x + 1e-6 * nonneg * x.max() for x in start])

        def refit(kept=kept, start=start):
            return tensorly_fit(Y[kept], ~np.isnan(Y[kept]), rank, nonneg, init=start)

        seconds, other = timed(refit, 0)
        theirs += seconds * 200 / count
        ratios.append(model.rel_error / error(Y[kept], other, ~np.isnan(Y[kept])))
    return duration(theirs), duration(took), times(theirs / took), f"{max(ratios):.4f}"


def speed_rows(share):
    for name in datasets.available(["kinetic", "Dorrit"]):
        Y = datasets.load(name)
        for nonneg in (True, False):
            kind = "non-negative" if nonneg else "unconstrained"
            yield (
                name,
                kind,
                "5 folds, ranks 1 to 6",
                *cross_validation_row(Y, nonneg, share),
            )
            yield name, kind, "200 resamples, rank 4", *bootstrap_row(Y, nonneg, share)


def overlapping_spectra():
    """Wide peaks, in amounts that vary little."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 30)[:, None]
    spectra = np.exp(-0.5 * ((grid - [0.35, 0.45, 0.55, 0.65]) / 0.15) ** 2)
    profiles = np.exp(-0.5 * ((grid[::2] - [0.2, 0.3, 0.4, 0.5]) / 0.25) ** 2)
    clean = fastcp.CPModel([1 + 0.15 * rng.normal(size=(30, 4)), spectra, profiles]).to_tensor()
    return clean + 0.002 * rng.normal(size=clean.shape)


def error_bar_row(Y, rank, nonneg, count=20):
    """Against the same resamples, made as copies of the slices and refitted by L-BFGS."""
    fit = fastcp.cp(Y, rank, nonneg=nonneg)
    result, refits = fastcp.resample(Y, fit, n_resamples=count), []
    options = {"nonneg": nonneg, "ridge": fit.ridge, "tol": 1e-15, "max_iter": 20000}
    for counts in result.counts:
        kept = np.repeat(np.arange(len(Y)), counts)
        start = fit.weights, [fit.factors[0][kept], *fit.factors[1:]]
        spectra = fastcp.cp_lbfgs(Y[kept].astype(float), rank, init=start, **options).factors[1:]
        cosines = np.prod([a.T @ b for a, b in zip(fit.factors[1:], spectra, strict=True)], axis=0)
        refits.append([x[:, linear_sum_assignment(-cosines)[1]] for x in spectra])
    ratios = [
        np.linalg.norm(given, axis=0) / np.linalg.norm(np.std(columns, axis=0, ddof=1), axis=0)
        for given, *columns in zip(result.standard_errors[1:], *refits, strict=True)
    ]
    return f"{np.min(ratios):.3f}", f"{np.max(ratios):.3f}"


def error_bar_rows():
    yield "overlapping spectra", 4, "unconstrained", *error_bar_row(overlapping_spectra(), 4, False)
    for name in datasets.available(["port"]):
        yield name, 6, "non-negative", *error_bar_row(datasets.load(name), 6, True)


def finding_rows():
    cases = [
        ("amino acids", True, 1),
        ("Dorrit", True, 1),
        ("IL-2", True, 1),
        ("COVID-19", False, 2),
    ]
    for name, nonneg, mode in (case for case in cases if datasets.available(case[:1])):
        Y, cells = datasets.load(name), []
        for hold_out in ("entries", mode):
            report = fastcp.cross_validate(Y, range(1, 9), nonneg=nonneg, hold_out=hold_out)
            errors = " ".join(f"{value:.3f}" for value in report.test_errors.mean(axis=1))
            cells.append(f"**{report.best}**: {errors}")
        yield name, cells[0], f"mode {mode}, {cells[1]}"


if __name__ == "__main__":
    arguments = command_line(__doc__, share=0.03)
    header = [
        "tensor",
        "factors",
        "job",
        "TensorLy",
        "fastcp",
        "speed-up",
        "our error / TensorLy's",
    ]
    if arguments.share:
        table("validation", header, speed_rows(arguments.share), arguments.write)
    header = ["tensor", "rank", "factors", "lowest ratio", "highest ratio"]
    table("error-bars", header, error_bar_rows(), arguments.write)
    table("validation-ranks", ["tensor", "entries", "fibres"], finding_rows(), arguments.write)
