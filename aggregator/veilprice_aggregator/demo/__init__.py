"""A real daemon and a crowd of simulated customers who reach it through the real SDK."""
