"""Which family of programs serves which size of matrix."""

LARGEST_SMALL = 3  # `programs.small` has closed forms, and one rotation in each lane
LARGEST_SQUARE = 256  # `programs.large` has polynomials, and one rotation at a time
LARGEST_FRAME = 1024  # `programs.frames` has series that are applied to columns
