"""Sampling, convergence checks, fit statistics and residuals."""
