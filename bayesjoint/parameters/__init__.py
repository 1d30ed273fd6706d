"""Prior distributions, and the groups of parameters that they apply to."""
