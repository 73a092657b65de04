"""Bills: what an account's electricity cost, by the local date of delivery."""

from te_chain.audit.billing.bill import Bill
from te_chain.audit.billing.reading import bill_of, parse_day

__all__ = ["Bill", "bill_of", "parse_day"]
