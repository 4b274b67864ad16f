"""Names of polarisation planes."""

SINGLE_HANDS = ("RR", "LL", "XX", "YY")
TOTAL_INTENSITY = ("I", *SINGLE_HANDS)  # the planes in which emission is positive
