"""What every fit and posterior reports."""
