"""Curvature matrices in which most coefficients are the effects of a factor's levels, and are eliminated."""
