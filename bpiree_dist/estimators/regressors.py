"""Sparse linear regression as scikit-learn estimators."""

from dataclasses import KW_ONLY
from typing import Any, Self

from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score

from bpiree_dist.errors import InputError
from bpiree_dist.estimators.base import AtOneAlpha, OverAlphas, SparseModel, parameters
from bpiree_dist.losses import NAMED_LOSSES, Loss, as_loss
from bpiree_dist.losses.own import as_shipped
from bpiree_dist.model.arrays import Floats


@parameters
class _Regressor(MultiOutputMixin, RegressorMixin, SparseModel):
    _: KW_ONLY
    loss: str | Loss = "squared"

    def predict(self, X: Any, *, offset: Any = None, covariates: Any = None, **options: Any) -> Floats:
        """On the scale of y. `offset` and `covariates` are those of these rows."""
        return self._predicted("predict_mean", X, offset=offset, covariates=covariates, **options)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        covariates: Any = None,
        **options: Any,
    ) -> float:
        """R², with rows paired as in `fit`."""
        y, predicted, sample_weight = self._to_score(
            X, y, sample_weight, offset=offset, covariates=covariates, **options
        )
        return r2_score(y, predicted, sample_weight=sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        loss = NAMED_LOSSES.get(self.loss) if isinstance(self.loss, str) else self.loss
        tags.target_tags.positive_only = getattr(loss, "counts", False)
        # scikit-learn takes a model of several outputs to accept negative ones.
        tags.target_tags.multi_output = not tags.target_tags.positive_only
        return tags

    def _loss(self) -> Loss:
        if (shipped := as_shipped(loss := as_loss(self.loss))).labels:
            raise InputError(
                f"the {shipped.name} loss fits classes; use SparseClassifier or SparseClassifierCV"
            )
        if shipped.joins_rows:
            raise InputError(f"the {shipped.name} loss fits survival times; use SparseCox or SparseCoxCV")
        return loss


@parameters
class SparseRegressor(_Regressor, AtOneAlpha):
    """Minimise (1/2n)·‖Xw + c − y‖² + penalty(w), with the penalty's λ set to `alpha`.

    Args:
        penalty: `Lp(0.5)` where None.
        alpha: the penalty's strength, on the scale of scikit-learn's `Lasso`; or one for each column of y.
        noise, nonzeros: in place of alpha, as in `solve`. The alpha that they lead to is then `alpha_`.
        loss: in place of the squares, such as "huber", or "poisson" for counts.
        fit_intercept: whether to fit an unpenalised c.
        warm_start: whether to start from the last fit.

    The other parameters are those of `solve`. After `fit`: `coef_`, `sparse_coef_`, `intercept_`,
    `n_iter_`, and the solver's own `result_`.
    """

    _: KW_ONLY
    noise: Any = None

    def _targets(self) -> dict[str, Any]:
        return super()._targets() | {"noise": self.noise}

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, covariates: Any = None
    ) -> Self:
        """X may also be a store or a file. y has one column a task."""
        start = self._start()
        data = self._training_data(X, y, sample_weight, offset=offset, covariates=covariates)
        return self._solve(data, data.y, self._loss(), start)


@parameters
class SparseRegressorCV(_Regressor, OverAlphas):
    """`SparseRegressor` with `alpha` chosen by cross-validation along one path.

    Args:
        alphas, n_alphas, alpha_min_ratio: the `lams`, `n_lams` and `lam_min_ratio` of `solve_path`.
        cv: a number of folds, a splitter, or a list of (train, test), as in scikit-learn.
        rule: "min" for the least held-out loss, or "1se" for the largest alpha within one standard error.
        per_task: whether each column of y gets its own alpha.
        patience: as in `cross_validate`; None keeps the whole grid.

    After `fit`, also: `alpha_`, `alphas_`, `loss_path_` (alpha, fold), and the whole `cv_result_`.
    """

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        *,
        offset: Any = None,
        covariates: Any = None,
    ) -> Self:
        """X may also be a store or a file. `groups` go to the splitter."""
        data = self._training_data(X, y, sample_weight, groups, offset=offset, covariates=covariates)
        return self._cross_validate(data, data.y, self._loss())
