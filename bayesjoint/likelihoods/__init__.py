"""A row's log-likelihood and its derivatives with respect to the row's predictors."""
