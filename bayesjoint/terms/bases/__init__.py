"""The function spaces behind ``s()``, ``te()`` and ``ti()``, a file for each."""
