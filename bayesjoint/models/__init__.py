"""The model classes, each with the reports that only it has."""
