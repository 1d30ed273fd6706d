"""Link-based additive survival models."""
