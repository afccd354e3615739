"""What every layer may use: torch's modes, the private names of our libraries, and wording."""
