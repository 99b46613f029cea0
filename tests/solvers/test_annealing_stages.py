"""The stages in which the ridge for cancelling components is chosen."""

from unittest.mock import MagicMock

from fastcp._fit import annealing


def test_the_ridge_rises_even_from_a_loss_of_zero(monkeypatch):
    shrinkages = []

    def run(stages, shrinkage):
        """A stage whose model stays oversized under any weak ridge."""
        shrinkages.append(shrinkage)
        assert len(shrinkages) < 1000, "the ridge does not rise"
        stages.shrinkage = shrinkage
        stages.size = 1.0 if max(shrinkages) > 1e-3 else 100.0

    monkeypatch.setattr(annealing._Stages, "run", run)
    monkeypatch.setattr(annealing._Stages, "_value", lambda _: 0.0)
    monkeypatch.setattr(annealing, "terms_of", lambda *_: None)
    monkeypatch.setattr(annealing, "is_oversized", lambda _: False)
    annealed = annealing.anneal(None, MagicMock(value=0.0, took_newton_steps=False))
    assert annealed.has_usable_size
