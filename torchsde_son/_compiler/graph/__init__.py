"""The arithmetic of one sample: operators, geometry and derivatives."""
