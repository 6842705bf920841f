"""Stripe's webhooks: their signatures, what their events say, and the plain sales that follow from that."""
