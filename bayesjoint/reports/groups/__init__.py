"""The reports on the effects of groups, which multilevel and survival models share."""
