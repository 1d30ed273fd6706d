"""A result as people read it: the summary, the report's page, its methods, and regression tables."""
