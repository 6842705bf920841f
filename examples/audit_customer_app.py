"""Lets the audit judge customer_app.py, with the limits that it ships with.

veilprice audit --command "python examples/audit_customer_app.py"
"""

from customer_app import open_client, visit

from veilprice_aggregator.audit import drive

if __name__ == "__main__":
    drive(lambda: open_client("127.0.0.1:50051", state_dir="state", public_key="shop/signing.pub"), visit)
