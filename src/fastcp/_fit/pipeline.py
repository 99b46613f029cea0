"""The stages that every fit goes through."""

from __future__ import annotations

from .diagnose import Diagnosis, diagnose
from .estimates import with_loss_estimated
from .finish import finish
from .fit import Fit
from .ridge import settle_ridge, with_requested_ridge
from .task import Task
from .watching import search


def run_pipeline(task: Task) -> tuple[Fit, Diagnosis]:
    """Fit a model, and find out what the user should be warned of."""
    # ridge="auto" becomes a number, from the noise that a short fit leaves.
    task = with_requested_ridge(task)

    # 1. Compress: project the tensor onto its leading subspaces, if the core is much smaller.
    #    Only `cp`, `parafac2` and `cp_coupled` do. The named solvers take the data as they are.
    space = task.method.compress(task.scaling, task.settings)

    # 2. Search: race many starts there, merge those that agree, and drop those that fall behind.
    finalists = search(space, task)

    # 3. Finish: iterate on the full tensor, until the components stop moving or diverge.
    #    A parameter of the loss, such as Huber's δ, is then estimated from the residuals.
    fit = finish(task, finalists)
    fit = with_loss_estimated(fit)

    # 4. Ridge: if components cancel, or grow where data are missing, repeat steps 2 and 3
    #    under a small ridge. A ridge that the user has given is never changed.
    fit = settle_ridge(space, fit)

    # 5. Diagnose: name the components that have no meaning, or that the data leave open.
    return fit, diagnose(fit)
