"""The schemes, one family a file. They need nothing from the loop."""
