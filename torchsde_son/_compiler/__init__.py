"""The compiler: `capture` turns torch code into a `graph`, and `native` makes that machine code."""
