"""Normal effects of groups, which multilevel and survival models share."""
