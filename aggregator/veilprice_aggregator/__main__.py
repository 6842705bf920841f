"""`python -m veilprice_aggregator` is the `veilprice` command."""

from veilprice_aggregator.cli import main

if __name__ == "__main__":
    main(prog_name="veilprice")
