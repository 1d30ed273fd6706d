"""Changes of coordinates, a file for each."""
