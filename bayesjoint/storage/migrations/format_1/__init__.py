"""Format 1, which held formulas as text and rebuilt the model from them."""
