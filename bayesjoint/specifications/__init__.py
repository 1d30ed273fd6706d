"""What each model is: its rows, terms, likelihood and priors, as one immutable description."""
