"""The joint model of observation times and responses."""
