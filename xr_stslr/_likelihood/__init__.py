"""The Gaussian likelihood, exact or by Vecchia's approximation."""
