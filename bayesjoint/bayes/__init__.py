"""The PyMC model and its sampling. Nothing else imports PyMC, which is slow to load."""
