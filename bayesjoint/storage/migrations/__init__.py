"""Reading the saved files of earlier releases. Their rules live here, and nowhere else."""
