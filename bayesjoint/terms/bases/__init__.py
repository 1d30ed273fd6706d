"""The function spaces behind ``s()`` and ``te()``, a file for each."""
