"""What a kernel can tell its caller."""

HALVED = 1  # an increment passed its limit, and was taken in pieces
UNFIT = 2  # an input is out of the kernel's range or not valid, so the result must not be used
NOT_FINITE = 4  # a state that was written holds NaN or infinity
FIRST_GUARD = 8  # a guard on the state has failed; further guards have the bits above
