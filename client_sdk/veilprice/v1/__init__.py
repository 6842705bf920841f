"""Code generated from proto/veilprice/v1 by `make proto`."""
