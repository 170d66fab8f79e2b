"""What the accelerator knows of each kind of error in the outcome."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit, logit

from spatialme_fast.reparameterisation.coordinates import Coordinates, Decorrelated, Standardised
from spatialme_fast.reparameterisation.fields import reparameterise_field
from spatialme_fast.reparameterisation.pseudo_data import AreaSummary, PseudoData
from spatialme_fast.reparameterisation.variances import Softened, Variance
from spatialme_lib.fields.base import Value
from spatialme_lib.models import ArealModel
from spatialme_lib.models.misclassification import MisclassifiedTerm
from spatialme_lib.models.under_reporting import ReportingTerm


@dataclass
class AsRecorded:
    """An outcome whose recorded values will serve for the true ones, in choosing coordinates."""

    model: ArealModel
    laplace_doubts: ClassVar[tuple[str, ...]] = ()

    def choose(self, c: Coordinates, variances: dict[str, Variance]) -> list[Value]:
        """Choose its own coordinates, and return whatever it adds to each row's predictor."""
        return []

    @property
    def level(self) -> float:
        """The true outcome's overall level, less the mean of what `choose` returned."""
        assert self.model.regression
        return self.model.regression.level

    def true(self, summary: AreaSummary) -> AreaSummary:
        """A summary of the recorded outcome, as one of the true outcome."""
        return summary

    def finish(self, c: Coordinates) -> None:
        """Adjust the regression's coordinates, once its area effects have theirs."""


@dataclass
class Reported(AsRecorded):
    term: ReportingTerm

    def choose(self, c: Coordinates, variances: dict[str, Variance]) -> list[Value]:
        term = self.term
        prior = self.model.chosen.used["logit_reported"].arguments
        c.add(Standardised(self.model["logit_reported"], prior.get("mu", 0), prior.get("sigma", 1)))
        if term.slopes:
            c.add(Decorrelated(term.slopes, term.W.to_numpy(), 0.1))
        if term.xi and term.xi.units:  # the rate's own variation leaves it little to be known by
            size = len(term.xi.units.areas)
            nothing = PseudoData(size, pt.zeros(size), pt.as_tensor(np.full(size, 1e-6)))
            reparameterise_field(c, term.xi, nothing, None)
        if "_xi" in variances:
            c.add(Softened(variances["_xi"], np.array(0.4)))
        return [term.log_reported]


@dataclass
class Tested(AsRecorded):
    term: MisclassifiedTerm
    laplace_doubts = (
        "With a misclassified outcome, the Laplace approximation can miss a slope by over a "
        'quarter of an sd, and its intervals are too narrow. Use method="nuts".',
    )

    def choose(self, c: Coordinates, variances: dict[str, Variance]) -> list[Value]:
        for accuracy in self.term.sensitivity, self.term.specificity:
            prior = self.model.chosen.used.get(getattr(accuracy, "name", ""))
            if prior and prior.family == "Beta":
                right, wrong = prior.arguments["alpha"], prior.arguments["beta"]
                c.add(Standardised(accuracy, np.log(right / wrong), (1 / right + 1 / wrong) ** 0.5))
        return []

    @property
    def level(self) -> float:
        return float(logit(self._prevalence(expit(super().level))))

    def true(self, summary: AreaSummary) -> AreaSummary:
        """The test's curve is straightened at a guess of each area's prevalence."""
        sensitivity, specificity = self.term.means
        overall = super().level
        trust = summary.information / (summary.information + 4)
        prevalence = self._prevalence(expit(overall + trust * (summary.predictor - overall)))
        positive = sensitivity * prevalence + (1 - specificity) * (1 - prevalence)
        slope = (sensitivity + specificity - 1) * prevalence * (1 - prevalence)
        slope /= positive * (1 - positive)
        predictor = logit(prevalence) + (summary.predictor - logit(positive)) / slope
        return replace(summary, predictor=predictor, information=summary.information * slope**2)

    def finish(self, c: Coordinates) -> None:
        """The data fix the level and the slopes of the recorded outcome, so move by those."""
        regression = self.model.regression
        assert regression
        design = regression.design
        positive = expit(regression.level)
        noise = np.sqrt(positive * (1 - positive) / design.exposure[design.fitted].sum())

        def true(sensitivity: Value, specificity: Value) -> tuple[Value, Value]:
            """The logit of Rogan and Gladen's estimate, and its slope in the positive share."""
            parts = positive + specificity - 1, sensitivity - positive
            cases, others = ((part + pt.sqrt(part**2 + 4 * noise**2)) / 2 for part in parts)
            return pt.log(cases / others), 1 / cases + 1 / others

        level, slope = true(self.term.sensitivity, self.term.specificity)
        usual_level, usual_slope = true(*np.array(self.term.means))
        stretch = slope / usual_slope
        if not (self.model.phi or self.model.groups):
            c.values[regression.intercept] += (stretch - 1) * (
                c.values[regression.intercept] - self.level
            )
            c.log_jacobian.append(pt.log(stretch))
        c.values[regression.intercept] += level - usual_level
        if regression.beta is not None:
            c.values[regression.beta] *= stretch
            c.log_jacobian.append(design.X.shape[1] * pt.log(stretch))

    def _prevalence(self, positive: np.ndarray) -> np.ndarray:
        """Rogan and Gladen's estimate, kept well inside its limits."""
        sensitivity, specificity = self.term.means
        estimate = (positive + specificity - 1) / (sensitivity + specificity - 1)
        return np.clip(estimate, positive / 4, 1 - (1 - positive) / 4)


def outcome_of(model: ArealModel) -> AsRecorded:
    """What is known of the error in a model's outcome."""
    match list(model.outcome_errors.values()):
        case [ReportingTerm() as term, *_]:
            return Reported(model, term)
        case [MisclassifiedTerm() as term, *_]:
            return Tested(model, term)
    return AsRecorded(model)
