"""From reports and sales to a posterior of demand. It knows nothing of the seller's limits, or of what to try next."""
