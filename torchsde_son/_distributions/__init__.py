"""Laws on the group. Densities are with respect to normalised Haar measure."""
