"""Formulas turned into predictors: design blocks with their penalties."""
