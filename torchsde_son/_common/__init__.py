"""What every layer may use: the modes of torch, series, arrays and wording."""
